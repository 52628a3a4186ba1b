//! One attempt at a token for the workload: source, discovery and exchange.

use std::sync::Arc;

use tokio::time::Instant;

use crate::base::jwt::Jwt;
use crate::base::problem::Problem;
use crate::identity::exchange::{AccessToken, Blame, Exchanger, Failure, Identity};
use crate::identity::source::JwtCache;

pub struct Fetched {
    pub token: AccessToken,
    pub jwt: Arc<Jwt>,
}

pub trait TokenFetcher: Send {
    /// Ends by `deadline`, and never gives a token that is already unusable.
    fn fetch(&mut self, deadline: Instant)
    -> impl Future<Output = Result<Fetched, Problem>> + Send;

    /// Returns when an attempt should not wait for the schedule.
    fn changed(&self) -> impl Future<Output = ()> + Send;
}

pub struct ExchangeFetcher {
    pub jwts: JwtCache,
    pub exchanger: Arc<Exchanger>,
}

impl ExchangeFetcher {
    async fn exchange(&mut self, jwt: Arc<Jwt>, deadline: Instant) -> Result<Fetched, Failure> {
        let outcome = self
            .exchanger
            .attempt(&jwt, Identity::Workload, deadline)
            .await;
        match &outcome {
            Ok(_) => self.jwts.accepted(),
            Err(failure) if failure.blame == Blame::Jwt => self.jwts.refused(),
            Err(_) => {}
        }
        Ok(Fetched {
            token: outcome?,
            jwt,
        })
    }
}

impl TokenFetcher for ExchangeFetcher {
    async fn fetch(&mut self, deadline: Instant) -> Result<Fetched, Problem> {
        let first = self.jwts.jwt(deadline).await?;
        let refusal = match self.exchange(first.jwt.clone(), deadline).await {
            Err(failure) if failure.blame == Blame::Jwt => failure.problem,
            outcome => return outcome.map_err(|failure| failure.problem),
        };
        if !first.may_be_stale || refusal.retry_after.is_some() {
            return Err(refusal);
        }
        // The server may take each JWT only once, or the file was caught half written.
        let second = self.jwts.jwt(deadline).await?;
        if second.jwt.secret() == first.jwt.secret() {
            self.jwts.refused();
            return Err(refusal);
        }
        let outcome = self.exchange(second.jwt, deadline).await;
        outcome.map_err(|failure| failure.problem)
    }

    async fn changed(&self) {
        self.jwts.changed().await;
    }
}
