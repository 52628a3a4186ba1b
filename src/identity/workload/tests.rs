//! The design's timings, one scenario each, on a paused clock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::*;
use crate::audit::Id;
use crate::base::clock::Moment;
use crate::base::secret::{Bearer, Secret};

pub const TIMEOUT: Duration = Duration::from_secs(10);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn fetched(born: Moment, life: Duration) -> Fetched {
    let bearer = Bearer::new(&Secret::new("token")).unwrap();
    let jwt = Jwt::parse(&crate::base::jwt::tests::with_claims(serde_json::json!({}))).unwrap();
    let token = AccessToken {
        bearer,
        born,
        life,
        exchange_id: Id::next(),
        subject: None,
        probes: Default::default(),
    };
    Fetched {
        token,
        jwt: Arc::new(jwt),
    }
}

pub fn outage(retry_after: Option<Duration>) -> Problem {
    Code::ExchangeUnavailable
        .because("Down", "Wait")
        .with_retry_after(retry_after)
}

pub fn route(path: &str) -> Route {
    Route::new(&http::Method::POST, path, true)
}

/// Answers with a 15-minute token or with `failure`.
#[derive(Default)]
struct Endpoint {
    failure: Mutex<Option<Problem>>,
    slow_until: Mutex<Option<Instant>>,
    attempts: Mutex<usize>,
    file_changed: Notify,
}

impl TokenFetcher for Arc<Endpoint> {
    async fn fetch(&mut self, _: Instant) -> Result<Fetched, Problem> {
        *self.attempts.lock() += 1;
        let (failure, slow_until) = (self.failure.lock().clone(), self.slow_until.lock().take());
        if let Some(until) = slow_until {
            tokio::time::sleep_until(until).await;
        }
        failure.map_or_else(|| Ok(fetched(Moment::now(), seconds(900))), Err)
    }

    async fn changed(&self) {
        self.file_changed.notified().await;
    }
}

impl Endpoint {
    fn attempts(&self) -> usize {
        *self.attempts.lock()
    }
}

async fn start(idle_after: Option<Duration>) -> (Arc<Workload>, Arc<Endpoint>) {
    let (workload, endpoint) = (
        Arc::new(Workload::new(TIMEOUT, idle_after)),
        Arc::<Endpoint>::default(),
    );
    let (renewed, fetcher) = (workload.clone(), endpoint.clone());
    tokio::spawn(async move {
        renewed
            .keep_fresh(fetcher, fastrand::Rng::with_seed(1))
            .await
    });
    workload.token().await.unwrap();
    (workload, endpoint)
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_seven_minutes_goes_unseen_whenever_it_starts() {
    for outage_start in (0..450).step_by(15) {
        let (workload, endpoint) = start(None).await;
        for second in 0..1200 {
            let is_down = (outage_start..outage_start + 420).contains(&second);
            *endpoint.failure.lock() = is_down.then(|| outage(None));
            assert!(
                workload.usable().is_some(),
                "outage from {outage_start}, second {second}"
            );
            sleep(seconds(1)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_file_ends_backoff_but_not_retry_after() {
    let (workload, endpoint) = start(None).await;
    *endpoint.failure.lock() = Some(outage(None));
    sleep(seconds(1000)).await;
    let before = endpoint.attempts();
    *endpoint.failure.lock() = Some(outage(Some(seconds(120))));
    endpoint.file_changed.notify_one();
    sleep(Duration::from_millis(1)).await;
    assert_eq!(endpoint.attempts(), before + 1);

    *endpoint.failure.lock() = None;
    endpoint.file_changed.notify_one();
    sleep(seconds(119)).await;
    assert!(workload.token().await.unwrap_err().retry_after <= Some(seconds(1)));
    assert_eq!(endpoint.attempts(), before + 1);
    sleep(seconds(1)).await;
    assert!(workload.usable().is_some());
}

#[tokio::test(start_paused = true)]
async fn failing_calls_cause_a_try_in_two_seconds_and_silence_backs_off() {
    let (workload, endpoint) = start(None).await;
    *endpoint.failure.lock() = Some(outage(None));
    sleep(seconds(1000)).await;
    let before = endpoint.attempts();
    sleep(seconds(120)).await;
    assert!((4..=5).contains(&(endpoint.attempts() - before)));

    let before = endpoint.attempts();
    for _ in 0..6000 {
        assert!(workload.token().await.unwrap_err().retry_after <= Some(seconds(3)));
        sleep(Duration::from_millis(10)).await;
    }
    assert!((27..=31).contains(&(endpoint.attempts() - before)));
    *endpoint.failure.lock() = None;
    sleep(Duration::from_millis(2200)).await;
    assert!(workload.token().await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_replaced_jwt_is_exchanged_at_once_even_in_an_idle_pause() {
    let (workload, endpoint) = start(Some(seconds(60))).await;
    for (wait, attempts) in [(10, 2), (500, 3)] {
        sleep(seconds(wait)).await;
        assert_eq!(workload.status().idle, wait == 500);
        endpoint.file_changed.notify_one();
        sleep(Duration::from_millis(1)).await;
        assert_eq!(endpoint.attempts(), attempts);
    }
}

#[tokio::test(start_paused = true)]
async fn renewal_pauses_when_idle_and_the_next_call_resumes_it() {
    let (workload, endpoint) = start(Some(seconds(60))).await;
    sleep(seconds(500)).await;
    assert!(workload.status().idle);
    let old = workload.token().await.unwrap();
    assert_eq!(
        endpoint.attempts(),
        1,
        "a call with a usable token must not wait for the renewal"
    );
    sleep(seconds(1)).await;
    assert_ne!(workload.usable().unwrap().exchange_id, old.exchange_id);

    sleep(seconds(86_400)).await;
    assert_eq!(endpoint.attempts(), 2);
    assert!(workload.token().await.unwrap().is_usable());
    assert_eq!(endpoint.attempts(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_suspended_machine_renews_by_the_wall_clock() {
    let (workload, endpoint) = start(None).await;
    clock::suspend(seconds(600));
    workload.token().await.unwrap();
    sleep(seconds(1)).await;
    assert_eq!(endpoint.attempts(), 2);
    clock::suspend(seconds(870));
    assert_eq!(workload.token().await.unwrap().born.age(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn renewals_after_a_401_are_three_at_once_then_one_in_twenty_seconds() {
    let (workload, _) = start(None).await;
    for (wait, renewed) in [
        (0, true),
        (0, true),
        (0, true),
        (0, false),
        (19, false),
        (1, true),
    ] {
        sleep(seconds(wait)).await;
        let token = workload.token().await.unwrap();
        assert_eq!(
            workload.replacement(&token, route("/a")).await.is_some(),
            renewed
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_whose_replay_got_a_401_renews_nothing_for_a_minute() {
    let (workload, _) = start(None).await;
    workload.mute(route("/a"));
    for (wait, path, renewed) in [(59, "/a", false), (0, "/b", true), (1, "/a", true)] {
        sleep(seconds(wait)).await;
        let token = workload.token().await.unwrap();
        assert_eq!(
            workload.replacement(&token, route(path)).await.is_some(),
            renewed
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_that_always_says_401_leaves_budget_for_a_revocation() {
    let (workload, endpoint) = start(None).await;
    let token = workload.token().await.unwrap();
    *endpoint.failure.lock() = Some(outage(None));
    for _ in 0..1000 {
        assert!(
            workload
                .replacement(&token, route("/broken"))
                .await
                .is_none()
        );
        sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(endpoint.attempts(), 6);
    *endpoint.failure.lock() = None;
    assert!(
        workload
            .replacement(&token, route("/revoked"))
            .await
            .is_some()
    );
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_fails_just_after_the_tokens_end_fails_no_call() {
    let (workload, endpoint) = start(None).await;
    let end = Instant::now() + seconds(870);
    *endpoint.failure.lock() = Some(outage(None));
    sleep(seconds(864)).await;
    *endpoint.slow_until.lock() = Some(end + seconds(1));
    tokio::time::sleep_until(end).await;
    assert!(workload.usable().is_none() && endpoint.slow_until.lock().is_none());
    *endpoint.failure.lock() = None;
    assert!(workload.token().await.is_ok());
}
