//! The workload's token through cold starts, renewals and outages.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{sleep, sleep_until};

use crate::support::{Gate, Signal, World, eventually, jwt, reply};

#[tokio::test]
async fn a_crowd_on_a_cold_start_shares_one_exchange() {
    let world = World::start();
    let gate = Gate::default();
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));
    let proxy = world.proxy().set("exchange.timeout", "1m").start().await;

    let calls = join_all((0..500).map(|_| proxy.post("/run", "{}")));
    let release = async {
        proxy.until_metric("requests_in_flight", &[], 500.0).await;
        assert_eq!(world.upstream.call_count(), 0);
        gate.open();
    };
    let (replies, ()) = tokio::join!(calls, release);

    assert!(replies.iter().all(|reply| reply.subject() == "workload"));
    assert_eq!(world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn a_failing_renewal_leaves_the_good_token_in_service() {
    #[derive(Debug)]
    enum Fault {
        Down,
        Hangs,
        Says(u16, &'static str),
    }
    let faults = [
        Fault::Down,
        Fault::Hangs,
        Fault::Says(500, "oops"),
        Fault::Says(400, r#"{"error":"invalid_grant"}"#),
        Fault::Says(200, ""),
        Fault::Says(200, "<html>Sign in</html>"),
        Fault::Says(200, "{}"),
        Fault::Says(200, r#"{"access_token":""}"#),
        Fault::Says(200, r#"{"error":"server_error"}"#),
        Fault::Says(200, r#"{"access_token":"a\r\nX-Injected: 1"}"#),
    ];
    join_all(faults.iter().map(async |fault| {
        let world = World::start();
        world.auth.set_life(14);
        let proxy = world.proxy().set("exchange.timeout", "1m").ready().await;
        match fault {
            Fault::Down => world.auth.server.go_down().await,
            Fault::Hangs => world.auth.on_exchange(|_| std::future::pending()),
            Fault::Says(status, body) => world.auth.answer_with(*status, body),
        }
        sleep(Duration::from_secs(5)).await;
        eventually("the renewal to meet the fault", async || match fault {
            Fault::Hangs => world.auth.exchange_count() > 1,
            _ => !proxy.status().await["last_error"].is_null(),
        })
        .await;

        // A call that waited for the hanging exchange would never end.
        for _ in 0..3 {
            assert_eq!(proxy.post("/run", "{}").await.status, 200, "{fault:?}");
        }
        assert_eq!(world.upstream.call_count(), 3, "{fault:?}");
        assert!(proxy.is_ready().await, "{fault:?}");
    }))
    .await;
}

#[tokio::test]
async fn an_outage_that_outlasts_the_token_is_reported_and_then_mended() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world.proxy().ready().await;
    world.auth.answer_with(500, "oops");
    let outage = Instant::now();
    let before = world.auth.exchange_count();

    // The last tenth of the token's life: the upstream would still take it.
    sleep(Duration::from_millis(1800)).await;
    let mut app = proxy.connect().await;
    for _ in 0..1000 {
        let reply = app.call("GET", "/run", &[], "").await;
        let message = reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
        assert!(message.contains("500"), "{message}");
        assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 0);
    }
    assert_eq!(world.upstream.call_count(), 0);
    assert!(!proxy.is_ready().await);
    // Doubling from 0.5 s, with room for jitter.
    let allowed = 2.0 + (outage.elapsed().as_secs_f64() / 0.25).log2();
    let attempts = world.auth.exchange_count() - before;
    assert!(attempts as f64 <= allowed, "{attempts} attempts");

    world.auth.set_life(900);
    world.auth.recover();
    proxy.until_ready().await;
    assert_eq!(proxy.get("/run").await.subject(), "workload");
}

#[tokio::test]
async fn a_call_waits_for_a_token_no_longer_than_the_exchange_timeout() {
    let world = World::start();
    world.auth.on_exchange(|_| std::future::pending());
    let proxy = world.proxy().set("exchange.timeout", "500ms").start().await;
    proxy
        .get("/run")
        .await
        .assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn nothing_cuts_retry_after_short() {
    const PAUSE: Duration = Duration::from_secs(3);
    let spellings: [fn() -> String; 2] = [
        || PAUSE.as_secs().to_string(),
        // A date has whole seconds, so one more keeps it past the pause.
        || httpdate::fmt_http_date(SystemTime::now() + PAUSE + Duration::from_secs(1)),
    ];
    join_all(spellings.map(async |retry_after| {
        let world = World::start();
        let refusal = Arc::new(Mutex::new(Some(retry_after)));
        world.auth.on_exchange(move |_| {
            let first = refusal.lock().take();
            let answer = first.map(|value| reply(429, &[("retry-after", &value())], ""));
            std::future::ready(answer)
        });
        let proxy = world.proxy().start().await;
        eventually("the second exchange", async || {
            world.write_jwt(jwt::for_subject("workload"));
            proxy.get("/run").await.status == 200
        })
        .await;

        let exchanges = world.auth.exchanges();
        assert_eq!(exchanges.len(), 2);
        let pause = exchanges[1].at - exchanges[0].at;
        assert!(pause >= PAUSE, "only {pause:?} for {}", retry_after());
    }))
    .await;
}

#[tokio::test]
async fn any_expires_in_gives_a_sane_life() {
    let rows = [
        (r#","expires_in":"900""#, 900),
        (r#","expires_in":900.0"#, 900),
        (r#","expires_in":null"#, 300),
        ("", 300),
        (r#","expires_in":0"#, 300),
        (r#","expires_in":-5"#, 300),
        (r#","expires_in":1000000000000000000"#, 86_400),
        (r#","expires_in":1e300"#, 86_400),
    ];
    join_all(rows.map(async |(field, life)| {
        let world = World::start();
        let token = world
            .auth
            .tokens
            .issue("workload", Duration::from_secs(900));
        world
            .auth
            .answer_with(200, format!(r#"{{"access_token":"{token}"{field}}}"#));
        let before = jwt::now();
        let proxy = world.proxy().ready().await;

        let sent = proxy.metric("token_expiry_timestamp_seconds", &[]).await as i64 - life;
        assert!((before - 1..=jwt::now() + 1).contains(&sent), "{field}");
        sleep(Duration::from_millis(700)).await;
        assert_eq!(proxy.get("/run").await.subject(), "workload");
        assert_eq!(world.auth.exchange_count(), 1, "{field}");
    }))
    .await;
}

#[tokio::test]
async fn a_token_that_was_spent_on_its_way_is_never_attached() {
    let world = World::start();
    world.auth.set_life(1);
    world.auth.on_exchange(|_| async {
        sleep(Duration::from_secs(1)).await;
        None
    });
    let proxy = world.proxy().start().await;
    proxy
        .get("/run")
        .await
        .assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_token_does_not_end_with_its_jwt() {
    let world = World::start();
    world.write_jwt(jwt::mint(json!({ "exp": jwt::now() + 120 })));
    let proxy = world.proxy().ready().await;
    let token = proxy.metric("token_expiry_timestamp_seconds", &[]).await;
    let jwt = proxy
        .metric("subject_token_expiry_timestamp_seconds", &[])
        .await;
    assert!(token - jwt > 700.0, "{token} and {jwt}");
}

#[tokio::test]
async fn two_second_tokens_serve_steady_calls() {
    let world = World::start();
    world.auth.set_life(2);
    let started = Instant::now();
    let proxy = world.proxy().ready().await;
    eventually("four renewals", async || {
        assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
        world.auth.exchange_count() >= 5
    })
    .await;

    let allowed = 1.0 + started.elapsed().as_secs_f64() / 0.8;
    assert!(world.auth.exchange_count() as f64 <= allowed);
}

#[tokio::test]
async fn a_process_frozen_past_the_expiry_sends_only_a_new_token() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world.proxy().ready().await;
    let mut app = proxy.connect().await;

    proxy.process.signal(Signal::STOP);
    world.auth.set_life(900);
    // The call is already waiting when the process wakes, so it races the renewal.
    sleep(Duration::from_millis(2100)).await;
    app.send("POST /run HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .await;
    proxy.process.signal(Signal::CONT);

    assert_eq!(app.reply().await.subject(), "workload");
    assert_eq!(world.upstream.call_count(), 1);
}

#[tokio::test]
async fn renewal_pauses_when_idle_and_the_next_call_resumes_it() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world
        .proxy()
        .set("exchange.idle_after", "500ms")
        .ready()
        .await;
    proxy.until_metric("idle", &[], 1.0).await;

    let exchanges = world.auth.exchanges();
    sleep_until((exchanges.last().unwrap().at + Duration::from_millis(2200)).into()).await;
    assert_eq!(world.auth.exchange_count(), exchanges.len());
    assert!(proxy.is_ready().await);

    world.auth.set_life(900);
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    assert_eq!(world.upstream.call_count(), 1);
    assert_eq!(world.auth.exchange_count(), exchanges.len() + 1);
}
