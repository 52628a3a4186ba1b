//! Decides when the JWT at hand will do and when to fetch another.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::kind::{Cost, Source};
use crate::base::clock::{self, Moment};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::rate_limit::RateLimit;
use crate::telemetry::Metrics;
use crate::wire::net::Net;

/// A JWT is replaced this long before it expires, or in its last tenth if that is less.
const MARGIN: Duration = Duration::from_secs(60);
/// How long a JWT with no `exp` is taken to live.
const ASSUMED_LIFE: Duration = Duration::from_secs(3600);
/// A wrong set-up retries for ever, and must not run up a bill: it gets three JWTs to throw
/// away, then two an hour.
const WASTE_BURST: u32 = 3;
const WASTE_INTERVAL: Duration = Duration::from_secs(1800);
/// After each lost reply in a row, and then `WASTE_INTERVAL`. A short outage must stay short.
const PAUSES_AFTER_LOSS: [Duration; 4] = [
    Duration::from_secs(2),
    Duration::from_secs(15),
    Duration::from_secs(60),
    Duration::from_secs(300),
];

pub struct JwtCache {
    source: Box<dyn Source>,
    net: Net,
    audience: Option<String>,
    held: Option<Held>,
    waste: RateLimit,
    lost: Option<Lost>,
    metrics: Arc<Metrics>,
}

/// The last fetch gave nothing, and may have been billed all the same.
struct Lost {
    cause: String,
    in_a_row: usize,
    retry_at: Instant,
}

struct Held {
    jwt: Result<Arc<Jwt>, Problem>,
    fetched: Moment,
    reuse_for: Duration,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Untried,
    Accepted,
    /// To be replaced, and no sign of a wrong set-up: a server may take each JWT only once.
    Spent,
    /// Refused, or flawed, without ever having been accepted.
    Wasted,
}

pub struct CachedJwt {
    pub jwt: Arc<Jwt>,
    /// Whether the source may have a different one by now.
    pub may_be_stale: bool,
}

impl JwtCache {
    pub fn new(
        source: Box<dyn Source>,
        net: Net,
        audience: Option<String>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let waste = RateLimit::new(WASTE_BURST, WASTE_INTERVAL);
        Self {
            source,
            net,
            audience,
            held: None,
            waste,
            lost: None,
            metrics,
        }
    }

    pub async fn jwt(&mut self, deadline: Instant) -> Result<CachedJwt, Problem> {
        let cost = self.source.cost();
        if let Some(held) = self.held.as_mut().filter(|_| cost != Cost::Nothing) {
            if held.standing == Standing::Wasted && (cost != Cost::Money || self.waste.try_spend())
            {
                held.standing = Standing::Spent;
            }
            let keep = match held.standing {
                Standing::Untried | Standing::Accepted => held.fetched.age() < held.reuse_for,
                Standing::Spent => false,
                Standing::Wasted => true,
            };
            if keep {
                let jwt = held.jwt.clone()?;
                jwt.check(None).map_err(|flaw| Problem {
                    fix:
                        "Those before it were refused, so new ones are minted only twice an hour. \
                          Mend the cause, and restart the proxy"
                            .to_owned(),
                    ..flaw.problem(Code::SourceUnavailable, "The workload's JWT")
                })?;
                return Ok(CachedJwt {
                    jwt,
                    may_be_stale: true,
                });
            }
        }

        // The last minute of the old one is better than nothing, so leave time to use it.
        let old = self
            .held
            .as_ref()
            .filter(|held| cost != Cost::Nothing && held.standing != Standing::Spent);
        let is_valid = |jwt: &Arc<Jwt>| jwt.check(None).is_ok();
        let old = old.and_then(|held| held.jwt.clone().ok()).filter(is_valid);
        let spared = match old {
            Some(_) => deadline.saturating_duration_since(Instant::now()) / 2,
            None => Duration::ZERO,
        };
        let (jwt, may_be_stale) = match self.fetch(deadline - spared).await {
            Ok(jwt) => (jwt, cost == Cost::Nothing),
            // A `Retry-After` must reach the schedule, and a flawed new JWT has replaced the old.
            Err(problem) if problem.retry_after.is_some() || self.holds_flawed() => {
                return Err(problem);
            }
            Err(problem) => (old.filter(is_valid).ok_or(problem)?, false),
        };
        Ok(CachedJwt { jwt, may_be_stale })
    }

    fn holds_flawed(&self) -> bool {
        self.held.as_ref().is_some_and(|held| held.jwt.is_err())
    }

    /// The token endpoint took the JWT that was last supplied.
    pub fn accepted(&mut self) {
        if let Some(held) = &mut self.held {
            held.standing = Standing::Accepted;
        }
    }

    /// The token endpoint refused the JWT that was last supplied.
    pub fn refused(&mut self) {
        if let Some(held) = &mut self.held {
            held.standing = match held.standing {
                Standing::Accepted | Standing::Spent => Standing::Spent,
                Standing::Untried | Standing::Wasted => Standing::Wasted,
            };
        }
    }

    /// Returns when the source has a JWT that should not wait for the schedule: after a success,
    /// one for another identity, and after a failure any other.
    pub async fn changed(&self) {
        loop {
            let Ok(new) = Jwt::parse(self.source.changed().await.expose()) else {
                continue;
            };
            let is_known =
                self.held
                    .as_ref()
                    .is_some_and(|held| match (&held.jwt, held.standing) {
                        (Ok(old), Standing::Accepted) => is_same_identity(old, &new),
                        (Ok(old), _) => old.secret() == new.secret(),
                        (Err(_), _) => new.check(self.audience.as_deref()).is_err(),
                    });
            if !is_known {
                return;
            }
        }
    }

    async fn fetch(&mut self, deadline: Instant) -> Result<Arc<Jwt>, Problem> {
        if let Some(lost) = (self.lost.as_ref()).filter(|lost| Instant::now() < lost.retry_at) {
            let fix = format!(
                "Such a request may have been billed, so the next waits for {}. Once the cause \
                 is mended, restart the proxy to skip the wait",
                clock::readable(lost.retry_at - Instant::now())
            );
            return Err(Code::SourceUnavailable.because(&lost.cause, fix));
        }
        let fetched = self.source.fetch(&self.net, deadline).await;
        match &fetched {
            Ok(_) => self.lost = None,
            Err(problem) if self.source.may_have_billed() => {
                let before = self.lost.as_ref().map_or(0, |lost| lost.in_a_row);
                let pause = *PAUSES_AFTER_LOSS.get(before).unwrap_or(&WASTE_INTERVAL);
                self.lost = Some(Lost {
                    cause: problem.cause.clone(),
                    in_a_row: before + 1,
                    retry_at: Instant::now() + pause,
                });
            }
            Err(_) => {}
        }
        if fetched.is_err() && self.source.cost() == Cost::Nothing {
            self.held = None;
        }
        let jwt = fetched.and_then(|text| self.hold(text.expose()));
        let result = if jwt.is_ok() { "ok" } else { "error" };
        self.metrics
            .source_fetches
            .with_label_values(&[result])
            .inc();
        jwt
    }

    fn hold(&mut self, text: &str) -> Result<Arc<Jwt>, Problem> {
        let parsed = Jwt::parse(text);
        let expiry = parsed.as_ref().ok().and_then(Jwt::expires_at);
        if parsed.is_ok() {
            let expiry = expiry.map_or(0, clock::to_unix);
            self.metrics.subject_token_expiry.set(expiry.cast_signed());
        }
        let jwt = parsed
            .and_then(|jwt| jwt.check(self.audience.as_deref()).map(|()| Arc::new(jwt)))
            .map_err(|flaw| flaw.problem(Code::SourceUnavailable, "The workload's JWT"));
        let fetched = Moment::now();
        let life = expiry.map_or(ASSUMED_LIFE, |at| {
            at.duration_since(fetched.wall).unwrap_or_default()
        });
        let reuse_for = life - MARGIN.min(life / 10);
        self.held = Some(Held {
            jwt: jwt.clone(),
            fetched,
            reuse_for,
            standing: if jwt.is_ok() {
                Standing::Untried
            } else {
                Standing::Wasted
            },
        });
        jwt
    }
}

fn is_same_identity(one: &Jwt, other: &Jwt) -> bool {
    let [one, other] = [one, other].map(|jwt| {
        jwt.lasting_claims()
            .map(|(name, value)| (name, value.raw()))
    });
    one.eq(other)
}

#[cfg(test)]
mod tests {
    use async_trait::async_trait;
    use serde_json::json;

    use super::*;
    use crate::base::secret::Secret;

    /// Mints a JWT that lives this many seconds.
    struct Billed(u64);

    #[async_trait]
    impl Source for Billed {
        async fn fetch(&mut self, _: &Net, _: Instant) -> Result<Secret, Problem> {
            let claims = json!({"aud": "swirls", "exp": clock::to_unix(clock::wall()) + self.0});
            Ok(Secret::new(crate::base::jwt::tests::with_claims(claims)))
        }

        fn describe(&self) -> String {
            "a mint".into()
        }

        fn cost(&self) -> Cost {
            Cost::Money
        }
    }

    async fn minted_in_a_day(audience: &str, seconds_between_uses: u64, refused: bool) -> u64 {
        let metrics = Arc::new(Metrics::new());
        let mut jwts = JwtCache::new(
            Box::new(Billed(3600)),
            Net::for_tests(),
            Some(audience.into()),
            metrics.clone(),
        );
        for _ in 0..86_400 / seconds_between_uses {
            if let Ok(supplied) = jwts.jwt(Instant::now()).await {
                assert_eq!(supplied.jwt.check(None), Ok(()));
                if refused {
                    jwts.refused()
                } else {
                    jwts.accepted()
                }
            }
            tokio::time::advance(Duration::from_secs(seconds_between_uses)).await;
        }
        let count = |result| metrics.source_fetches.with_label_values(&[result]).get();
        count("ok") + count("error")
    }

    #[tokio::test(start_paused = true)]
    async fn a_day_of_renewals_mints_about_one_jwt_an_hour() {
        for renewal in [360, 382, 405] {
            let minted = minted_in_a_day("swirls", renewal, false).await;
            assert!((22..=25).contains(&minted), "{minted}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_takes_each_jwt_once_always_gets_a_new_one() {
        let mut jwts = JwtCache::new(
            Box::new(Billed(3600)),
            Net::for_tests(),
            None,
            Arc::new(Metrics::new()),
        );
        for _ in 0..20 {
            assert!(!jwts.jwt(Instant::now()).await.unwrap().may_be_stale);
            jwts.accepted();
            assert!(jwts.jwt(Instant::now()).await.unwrap().may_be_stale);
            jwts.refused();
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_hanging_source_leaves_time_to_use_the_old_jwt() {
        struct Hanging;

        #[async_trait]
        impl Source for Hanging {
            async fn fetch(&mut self, _: &Net, deadline: Instant) -> Result<Secret, Problem> {
                tokio::time::sleep_until(deadline).await;
                Err(Code::SourceUnavailable.because("It hangs", "Wait"))
            }

            fn describe(&self) -> String {
                "a hang".into()
            }
        }

        let mut jwts = JwtCache::new(
            Box::new(Billed(3600)),
            Net::for_tests(),
            None,
            Arc::new(Metrics::new()),
        );
        jwts.jwt(Instant::now()).await.unwrap();
        jwts.source = Box::new(Hanging);
        tokio::time::advance(Duration::from_secs(3550)).await;
        let deadline = Instant::now() + Duration::from_secs(10);
        assert!(jwts.jwt(deadline).await.is_ok());
        assert_eq!(deadline - Instant::now(), Duration::from_secs(5));
    }

    #[tokio::test(start_paused = true)]
    async fn a_jwt_that_is_kept_to_save_money_is_not_supplied_once_expired() {
        let mut jwts = JwtCache::new(
            Box::new(Billed(60)),
            Net::for_tests(),
            None,
            Arc::new(Metrics::new()),
        );
        for _ in 0..10 {
            jwts.jwt(Instant::now()).await.unwrap();
            jwts.refused();
        }
        tokio::time::advance(Duration::from_secs(60)).await;
        let problem = jwts.jwt(Instant::now()).await.err().unwrap();
        assert!(problem.cause.contains("expired at"), "{problem}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_day_of_lost_replies_runs_up_no_bill_and_an_outage_is_not_capped() {
        struct Failing(bool);

        #[async_trait]
        impl Source for Failing {
            async fn fetch(&mut self, _: &Net, _: Instant) -> Result<Secret, Problem> {
                Err(Code::SourceUnavailable.because("No reply", "Wait"))
            }

            fn describe(&self) -> String {
                "a mint".into()
            }

            fn may_have_billed(&self) -> bool {
                self.0
            }
        }

        for (is_billed, fetches) in [(true, 52), (false, 2880)] {
            let (source, metrics) = (Box::new(Failing(is_billed)), Arc::new(Metrics::new()));
            let mut jwts = JwtCache::new(source, Net::for_tests(), None, metrics.clone());
            for _ in 0..2880 {
                assert_eq!(
                    jwts.jwt(Instant::now()).await.err().unwrap().cause,
                    "No reply"
                );
                tokio::time::advance(Duration::from_secs(30)).await;
            }
            assert_eq!(
                metrics.source_fetches.with_label_values(&["error"]).get(),
                fetches
            );
        }

        let mut jwts = JwtCache::new(
            Box::new(Failing(true)),
            Net::for_tests(),
            None,
            Arc::new(Metrics::new()),
        );
        for second in 0..=17 {
            if second == 15 {
                jwts.source = Box::new(Billed(3600));
            }
            let is_served = jwts.jwt(Instant::now()).await.is_ok();
            assert_eq!(is_served, second == 17, "an outage of 15 s, at {second} s");
            tokio::time::advance(Duration::from_secs(1)).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_day_of_a_wrong_set_up_runs_up_no_bill() {
        assert_eq!(minted_in_a_day("swirls", 30, true).await, 51);
        assert_eq!(minted_in_a_day("another", 30, false).await, 51);
    }
}
