//! The real renewal code against a thousand seeded schedules of outages, slow replies,
//! revocations, freezes, replaced JWTs and token lives.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::tests::{TIMEOUT, fetched, outage, route, seconds};
use super::*;
use crate::audit::Id;
use crate::base::clock::Moment;

const SCHEDULES: u64 = 1000;
const EVENTS: usize = 150;

#[derive(Clone, Copy)]
enum Weather {
    Fine,
    Slow(Duration),
    Down,
    Hanging,
    Throttling(Duration),
}

/// The token endpoint's own books, against which the workload is judged.
struct World {
    weather: Weather,
    life: Duration,
    /// By the wall clock, which a suspended machine does not stop.
    usable_until: Vec<(Id, SystemTime)>,
    attempts: Vec<Attempt>,
    in_flight: bool,
    not_before: Instant,
    replaced: Arc<Notify>,
}

struct Attempt {
    started: Instant,
    ended: Instant,
    failed: bool,
}

struct Endpoint(Arc<Mutex<World>>);

impl TokenFetcher for Endpoint {
    async fn fetch(&mut self, deadline: Instant) -> Result<Fetched, Problem> {
        let born = Moment::now();
        let (weather, life) = {
            let mut world = self.0.lock();
            assert!(!world.in_flight, "two exchanges are in flight");
            assert!(
                born.monotonic >= world.not_before,
                "Retry-After was cut short"
            );
            world.in_flight = true;
            (world.weather, world.life)
        };
        match weather {
            Weather::Slow(delay) => sleep(delay).await,
            Weather::Hanging => sleep_until(deadline).await,
            _ => tokio::task::yield_now().await,
        }
        let mut world = self.0.lock();
        world.in_flight = false;
        let usable_until = born.wall + life - seconds(30).min(life / 10);
        let outcome = match weather {
            Weather::Fine | Weather::Slow(_) if clock::wall() < usable_until => {
                let fetched = fetched(born, life);
                world
                    .usable_until
                    .push((fetched.token.exchange_id, usable_until));
                Ok(fetched)
            }
            Weather::Throttling(wait) => {
                world.not_before = Instant::now() + wait;
                Err(outage(Some(wait)))
            }
            _ => Err(outage(None)),
        };
        world.attempts.push(Attempt {
            started: born.monotonic,
            ended: Instant::now(),
            failed: outcome.is_err(),
        });
        outcome
    }

    async fn changed(&self) {
        let replaced = self.0.lock().replaced.clone();
        replaced.notified().await;
    }
}

impl World {
    fn has_usable_token(&self) -> bool {
        self.usable_until
            .last()
            .is_some_and(|(_, until)| clock::wall() < *until)
    }

    /// No call fails on an old verdict, unless `Retry-After` binds it.
    fn assert_tried_lately(&self) {
        let is_fresh = |attempt: &Attempt| attempt.ended.elapsed() <= Duration::from_millis(2200);
        assert!(
            self.in_flight
                || Instant::now() < self.not_before
                || self.attempts.last().is_some_and(is_fresh),
            "a call failed with no recent attempt"
        );
    }

    fn assert_usable(&self, token: &AccessToken) {
        let (_, until) = self
            .usable_until
            .iter()
            .rfind(|(id, _)| *id == token.exchange_id)
            .unwrap();
        assert!(
            clock::wall() < *until,
            "a token was handed out in its margin or after it"
        );
    }

    /// In any stretch of time, one attempt per 0.4 s, the shortest renewal there is, and beyond
    /// that: the budget for 401s, a last try for each token, and one for each freeze or new JWT.
    fn assert_bounded_rate(&self, jolts: usize) {
        for (index, first) in self.attempts.iter().enumerate() {
            let mut last_tries = 1;
            for (count, attempt) in self.attempts[index..].iter().take(40).enumerate() {
                let span = (attempt.started - first.started).as_secs_f64();
                let allowed = (span / 0.4 + span / 20.0) as usize + 3 + last_tries + jolts;
                assert!(count <= allowed, "{count} exchanges in {span} s");
                last_tries += usize::from(
                    !attempt.failed
                        && self
                            .attempts
                            .get(index + count + 1)
                            .is_some_and(|next| next.failed),
                );
            }
        }
    }
}

/// One call, which gets a 401 on `revoked_on` if that is given.
async fn call(workload: Arc<Workload>, world: Arc<Mutex<World>>, revoked_on: Option<u8>) -> bool {
    let had_token = world.lock().has_usable_token();
    let mut asking = std::pin::pin!(workload.token());
    let outcome = match futures_util::FutureExt::now_or_never(&mut asking) {
        Some(outcome) => outcome,
        None => {
            assert!(!had_token, "a call waited while there was a usable token");
            asking.await
        }
    };
    let Ok(token) = outcome else {
        assert!(!had_token, "a call failed while there was a usable token");
        world.lock().assert_tried_lately();
        return false;
    };
    world.lock().assert_usable(&token);
    if let Some(path) = revoked_on
        && let Some(newer) = workload.replacement(&token, route(&path.to_string())).await
    {
        assert_ne!(newer.exchange_id, token.exchange_id);
        world.lock().assert_usable(&newer);
    }
    true
}

/// Returns how many calls got a token, and how many did not.
async fn run_schedule(seed: u64) -> (usize, usize) {
    let mut random = Rng::with_seed(seed);
    let life = seconds(random.choice([1, 2, 10, 60, 300, 900]).unwrap());
    let world = Arc::new(Mutex::new(World {
        weather: Weather::Fine,
        life,
        usable_until: Vec::new(),
        attempts: Vec::new(),
        in_flight: false,
        not_before: Instant::now(),
        replaced: Arc::default(),
    }));
    let workload = Arc::new(Workload::new(TIMEOUT, random.bool().then_some(life)));
    let (renewed, endpoint, jitter) = (workload.clone(), Endpoint(world.clone()), random.fork());
    let renewal = tokio::spawn(async move { renewed.keep_fresh(endpoint, jitter).await });

    let (mut calls, mut jolts) = (JoinSet::new(), 0);
    for _ in 0..EVENTS {
        let some_time = life.mul_f64(random.f64());
        match random.u8(..100) {
            0..12 => {
                let slow = Weather::Slow(TIMEOUT.mul_f64(random.f64().powi(3)));
                let throttling = Weather::Throttling(some_time.min(seconds(300)));
                let kinds = [
                    Weather::Fine,
                    Weather::Fine,
                    slow,
                    Weather::Down,
                    Weather::Hanging,
                    throttling,
                ];
                world.lock().weather = random.choice(kinds).unwrap();
            }
            12..14 => world.lock().life = (some_time * 2).max(seconds(1)),
            14 => (jolts, ()) = (jolts + 1, tokio::time::advance(some_time * 2).await),
            15 => (jolts, ()) = (jolts + 1, clock::suspend(some_time * 2)),
            16..18 => {
                jolts += 1;
                let (replaced, attempts) = {
                    let world = world.lock();
                    (world.replaced.clone(), world.attempts.len())
                };
                replaced.notify_one();
                sleep(Duration::from_millis(2)).await;
                let world = world.lock();
                let is_paused = Instant::now() <= world.not_before + Duration::from_millis(2);
                assert!(
                    world.in_flight || world.attempts.len() > attempts || is_paused,
                    "a new JWT had to wait"
                );
            }
            18..50 => sleep(some_time / 2).await,
            50..60 => {
                for _ in 0..random.u8(1..8) {
                    calls.spawn(call(workload.clone(), world.clone(), Some(random.u8(..20))));
                    tokio::task::yield_now().await;
                }
            }
            _ => _ = calls.spawn(call(workload.clone(), world.clone(), None)),
        }
    }
    let outcomes = calls.join_all().await;

    world.lock().weather = Weather::Fine;
    sleep(seconds(300) + TIMEOUT).await;
    assert!(
        call(workload, world.clone(), None).await,
        "there was no recovery"
    );
    assert!(!renewal.is_finished(), "the renewal task panicked");
    world.lock().assert_bounded_rate(jolts);
    let served = outcomes.iter().filter(|served| **served).count();
    (served, outcomes.len() - served)
}

#[test]
fn the_invariants_hold_for_every_schedule() {
    let (mut served, mut failed) = (0, 0);
    for seed in 0..SCHEDULES {
        let counts = crate::base::testing::on_paused_clock(seed, run_schedule);
        (served, failed) = (served + counts.0, failed + counts.1);
    }
    assert!(
        served > 10_000 && failed > 10_000,
        "the schedules are one-sided: {served}, {failed}"
    );
}
