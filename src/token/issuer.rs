//! One attempt at a token for the workload: source, discovery and exchange.

use std::sync::Arc;

use tokio::time::Instant;

use crate::exchange::{AccessToken, Exchanger, Identity};
use crate::jwt::Jwt;
use crate::problem::{Code, Problem};
use crate::source::Supply;

pub struct Issued {
    pub token: AccessToken,
    pub jwt: Arc<Jwt>,
}

pub trait Issuer: Send {
    /// Ends by `deadline`, and never gives a token that is already unusable.
    fn issue(&mut self, deadline: Instant) -> impl Future<Output = Result<Issued, Problem>> + Send;

    /// Returns when a failed attempt is worth repeating early.
    fn changed(&self) -> impl Future<Output = ()> + Send;
}

pub struct Federation {
    pub supply: Supply,
    pub exchanger: Arc<Exchanger>,
}

impl Federation {
    async fn exchange(&mut self, jwt: Arc<Jwt>, deadline: Instant) -> Result<Issued, Problem> {
        let outcome = self
            .exchanger
            .exchange(&jwt, Identity::Workload, deadline)
            .await;
        match &outcome {
            Ok(_) => self.supply.accepted(),
            Err(problem) if problem.code == Code::ExchangeRejected => self.supply.refused(),
            Err(_) => {}
        }
        Ok(Issued {
            token: outcome?,
            jwt,
        })
    }
}

impl Issuer for Federation {
    async fn issue(&mut self, deadline: Instant) -> Result<Issued, Problem> {
        let first = self.supply.jwt(deadline).await?;
        let refusal = match self.exchange(first.jwt.clone(), deadline).await {
            Err(problem) if problem.code == Code::ExchangeRejected => problem,
            outcome => return outcome,
        };
        if !first.may_be_stale || refusal.retry_after.is_some() {
            return Err(refusal);
        }
        // The server may take each JWT only once, or the file was caught half written.
        let second = self.supply.jwt(deadline).await?;
        if second.jwt.secret() == first.jwt.secret() {
            self.supply.refused();
            return Err(refusal);
        }
        self.exchange(second.jwt, deadline).await
    }

    async fn changed(&self) {
        self.supply.changed().await;
    }
}
