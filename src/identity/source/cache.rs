//! Decides when the JWT at hand will do and when to fetch another.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::kind::{Source, WASTE_INTERVAL};
use crate::base::clock::{self, Moment};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::rate_limit::RateLimit;
use crate::config::{SourceKind, SourceSettings};
use crate::telemetry::Metrics;
use crate::wire::net::Net;

/// A JWT is replaced this long before it expires, or in its last tenth if that is less.
const MARGIN: Duration = Duration::from_secs(60);
/// How long a JWT with no `exp` is taken to live.
const ASSUMED_LIFE: Duration = Duration::from_secs(3600);
/// A wrong set-up retries for ever, and gets this many billed JWTs to throw away at once.
const WASTE_BURST: u32 = 3;
const CAPPED: &str = "Those before it were refused, so new ones are minted only twice an hour. \
    Mend the cause, and restart the proxy";

pub struct JwtCache {
    source: Box<dyn Source>,
    kind: Option<SourceKind>,
    net: Net,
    audience: Option<String>,
    /// An error is the flaw of the last JWT.
    held: Option<Result<Arc<Jwt>, Problem>>,
    standing: Standing,
    fetched: Moment,
    waste: RateLimit,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Untried,
    Accepted,
    /// Refused, or flawed.
    Wasted,
}

impl JwtCache {
    pub fn new(
        source: Box<dyn Source>,
        net: Net,
        settings: &SourceSettings,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            source,
            kind: settings.chosen().ok(),
            net,
            audience: settings.audience.clone(),
            held: None,
            standing: Standing::Untried,
            fetched: Moment::now(),
            waste: RateLimit::new(WASTE_BURST, WASTE_INTERVAL),
            metrics,
        }
    }

    pub async fn jwt(&mut self, deadline: Instant) -> Result<Arc<Jwt>, Problem> {
        let is_wasted = self.standing == Standing::Wasted;
        // A file costs nothing to read again, and Clerk bills each JWT.
        let is_kept = !is_wasted && self.kind != Some(SourceKind::File);
        match (self.held.take(), self.kind) {
            (Some(Ok(jwt)), _) if is_kept && self.is_fresh(&jwt) => {
                self.held.insert(Ok(jwt)).clone()
            }
            (Some(held), Some(SourceKind::Clerk)) if is_wasted && !self.waste.try_spend() => {
                let jwt = self.held.insert(held).clone()?;
                jwt.check(None).map(|()| jwt).map_err(|flaw| Problem {
                    fix: CAPPED.to_owned(),
                    ..flaw.problem(Code::SourceUnavailable, "The workload's JWT")
                })
            }
            _ => {
                let fetched = self.source.fetch(&self.net, deadline).await;
                let jwt = fetched.and_then(|text| self.hold(text.expose()));
                let result = if jwt.is_ok() { "ok" } else { "error" };
                let fetches = &self.metrics.source_fetches;
                fetches.with_label_values(&[result]).inc();
                jwt
            }
        }
    }

    /// The token endpoint took the JWT that was last supplied.
    pub fn accepted(&mut self) {
        self.standing = Standing::Accepted;
    }

    /// The token endpoint refused it. Returns whether it had taken it before, which is no sign of
    /// a wrong set-up: a server may take each JWT only once.
    pub fn refused(&mut self) -> bool {
        let is_spent = self.standing == Standing::Accepted;
        self.held.take_if(|_| is_spent);
        self.standing = Standing::Wasted;
        is_spent
    }

    /// Returns when the source has a JWT that should not wait for the schedule: after a success,
    /// one for another identity, and after a failure any other.
    pub async fn changed(&self) {
        loop {
            let Ok(new) = Jwt::parse(self.source.changed().await.expose()) else {
                continue;
            };
            let is_known = match (&self.held, self.standing) {
                (Some(Ok(old)), Standing::Accepted) => identity(old).eq(identity(&new)),
                (Some(Ok(old)), _) => old.secret() == new.secret(),
                _ => new.check(self.audience.as_deref()).is_err(),
            };
            if !is_known {
                return;
            }
        }
    }

    fn is_fresh(&self, jwt: &Jwt) -> bool {
        let expiry = jwt.expires_at().unwrap_or(self.fetched.wall + ASSUMED_LIFE);
        let life = expiry.duration_since(self.fetched.wall).unwrap_or_default();
        self.fetched.age() < life - MARGIN.min(life / 10)
    }

    fn hold(&mut self, text: &str) -> Result<Arc<Jwt>, Problem> {
        let jwt = Jwt::parse(text).and_then(|jwt| {
            let expiry = jwt.expires_at().map_or(0, clock::to_unix);
            self.metrics.subject_token_expiry.set(expiry.cast_signed());
            jwt.check(self.audience.as_deref()).map(|()| Arc::new(jwt))
        });
        let jwt = jwt.map_err(|flaw| flaw.problem(Code::SourceUnavailable, "The workload's JWT"));
        self.fetched = Moment::now();
        self.standing = match jwt {
            Ok(_) => Standing::Untried,
            Err(_) => Standing::Wasted,
        };
        self.held.insert(jwt).clone()
    }
}

fn identity(jwt: &Jwt) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    (jwt.lasting_claims()).map(|(name, value)| (name, value.raw()))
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
    }

    fn billed(life: u64, audience: &str) -> JwtCache {
        let settings = [("source.kind", "clerk"), ("source.audience", audience)];
        let source = crate::config::tests::load(&settings)
            .unwrap()
            .settings
            .source;
        JwtCache::new(
            Box::new(Billed(life)),
            Net::for_tests(),
            &source,
            Arc::default(),
        )
    }

    async fn minted_in_a_day(audience: &str, seconds_between_uses: u64, refused: bool) -> u64 {
        let mut jwts = billed(3600, audience);
        for _ in 0..86_400 / seconds_between_uses {
            if let Ok(supplied) = jwts.jwt(Instant::now()).await {
                assert_eq!(supplied.check(None), Ok(()));
                if refused {
                    jwts.refused();
                } else {
                    jwts.accepted();
                }
            }
            tokio::time::advance(Duration::from_secs(seconds_between_uses)).await;
        }
        let count = |result| {
            jwts.metrics
                .source_fetches
                .with_label_values(&[result])
                .get()
        };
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
        let mut jwts = billed(3600, "swirls");
        for _ in 0..20 {
            let first = jwts.jwt(Instant::now()).await.unwrap();
            jwts.accepted();
            let second = jwts.jwt(Instant::now()).await.unwrap();
            assert!(Arc::ptr_eq(&first, &second) && jwts.refused());
        }
        let minted = jwts.metrics.source_fetches.with_label_values(&["ok"]);
        assert_eq!(minted.get(), 20);
    }

    #[tokio::test(start_paused = true)]
    async fn a_jwt_that_is_kept_to_save_money_is_not_supplied_once_expired() {
        let mut jwts = billed(60, "swirls");
        for _ in 0..10 {
            jwts.jwt(Instant::now()).await.unwrap();
            jwts.refused();
        }
        tokio::time::advance(Duration::from_secs(60)).await;
        let problem = jwts.jwt(Instant::now()).await.err().unwrap();
        assert!(problem.cause.contains("expired at"), "{problem}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_day_of_a_wrong_set_up_runs_up_no_bill() {
        assert_eq!(minted_in_a_day("swirls", 30, true).await, 51);
        assert_eq!(minted_in_a_day("another", 30, false).await, 51);
    }
}
