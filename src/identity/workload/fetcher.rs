//! One attempt at a token for the workload: source, discovery and exchange.

use std::sync::Arc;

use tokio::time::Instant;

use crate::base::jwt::Jwt;
use crate::base::problem::Problem;
use crate::identity::exchange::{AccessToken, Exchanger, Identity};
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

impl TokenFetcher for ExchangeFetcher {
    async fn fetch(&mut self, deadline: Instant) -> Result<Fetched, Problem> {
        loop {
            let jwt = self.jwts.jwt(deadline).await?;
            let attempt = self.exchanger.attempt(&jwt, Identity::Workload, deadline);
            let problem = match attempt.await {
                Ok(token) => {
                    self.jwts.accepted();
                    return Ok(Fetched { token, jwt });
                }
                Err(problem) => problem,
            };
            // A JWT that was only used up makes way for a new one at once.
            let is_spent = problem.blames_jwt && self.jwts.refused();
            if !is_spent || problem.retry_after.is_some() {
                return Err(problem);
            }
        }
    }

    async fn changed(&self) {
        self.jwts.changed().await;
    }
}
