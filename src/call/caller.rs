//! Whom a call acts as: the workload or its user, and never one in place of the other.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use opentelemetry::trace::SpanContext;
use prometheus::IntCounter;

use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Seat};
use crate::identity::exchange::AccessToken;
use crate::identity::{Brought, OLD_API_KEY, Route, User, Users, Workload};
use crate::ledger::{self, Ended, Grant, Ledger, OpenGrant};
use crate::policy::Policy;
use crate::rules::Layer;

#[derive(Clone)]
pub struct Callers {
    /// `None` when `users.mode` is `required`.
    pub workload: Option<Arc<Workload>>,
    /// `None` when `users.mode` is `off`.
    pub users: Option<Arc<Users>>,
    pub ledger: Arc<dyn Ledger>,
    /// Calls whose API key was replaced by the workload's token.
    pub replaced: IntCounter,
}

pub enum Caller<'a> {
    Workload(&'a Workload),
    /// With the grant, if it came by one.
    User(&'a Arc<Users>, User, Option<OpenGrant>),
}

/// Whom the trail names for a call that got no token.
pub struct Named {
    pub subject: String,
    pub is_verified: bool,
    pub grant: Option<Arc<Grant>>,
}

impl Callers {
    pub async fn identify(
        &self,
        headers: &HeaderMap,
        span: Option<&SpanContext>,
        seat: &Seat,
    ) -> Result<Caller<'_>, Problem> {
        match (Brought::read(headers, self.users.is_some())?, &self.users) {
            (Brought::Handle(handle), Some(users)) => {
                let open = self.live_grant(handle, seat, Grant::holder).await?;
                let user = users.resume(&open.voucher, span).await;
                return Ok(Caller::User(users, user, Some(open)));
            }
            (Brought::Jwt(jwt), Some(users)) => {
                return Ok(Caller::User(users, users.identify(jwt, span).await?, None));
            }
            (Brought::Handle(_) | Brought::Jwt(_), None) => return Err(Ended::Unknown.into()),
            (Brought::ApiKey, _) => {
                self.replaced.inc();
                if self.replaced.get() == 1 {
                    tracing::warn!("{OLD_API_KEY}");
                }
            }
            (Brought::Nothing, _) => {}
        }
        let workload = self.workload.as_deref().map(Caller::Workload);
        workload.ok_or_else(|| {
            Code::UserTokenRequired.because(
                "The call has no user's JWT or grant's handle, and users.mode is required",
                "Send it as the bearer token (the SDK's apiKey) or in Swirls-Subject-Token",
            )
        })
    }

    /// While it waits for the ledger, it counts against the `payer` of a grant that was met before.
    pub async fn live_grant(
        &self,
        handle: &str,
        seat: &Seat,
        payer: fn(&Grant) -> Holder,
    ) -> Result<OpenGrant, Problem> {
        let key = ledger::key_of(handle);
        let open = seat
            .keep_during(self.ledger.open(key), || self.payer(key, payer))
            .await?;
        open.term().check()?;
        Ok(open)
    }

    pub fn payer(&self, grant: Key, payer: fn(&Grant) -> Holder) -> Holder {
        (self.ledger.copy_of(grant)).map_or(Holder::LOOKED_UP, |grant| payer(&grant))
    }

    /// It causes no exchange, and counts nothing.
    pub async fn name(&self, headers: &HeaderMap) -> Option<Named> {
        match Brought::read(headers, self.users.is_some()).ok()? {
            Brought::Handle(handle) => {
                let key = ledger::key_of(handle);
                Some(Named::by_grant(&match self.ledger.copy_of(key) {
                    Some(grant) => grant,
                    None => self.ledger.open(key).await.ok()?.grant,
                }))
            }
            Brought::Jwt(jwt) => {
                let users = self.users.as_ref()?;
                Named::by_jwt(users, jwt, users.identify(jwt, None).await.ok().as_ref())
            }
            Brought::ApiKey | Brought::Nothing => Some(Named {
                subject: self.workload.as_ref()?.status().token?.subject.clone()?,
                is_verified: true,
                grant: None,
            }),
        }
    }
}

impl Named {
    pub fn by_grant(grant: &Arc<Grant>) -> Self {
        Self {
            subject: grant.subject.to_string(),
            is_verified: true,
            grant: Some(grant.clone()),
        }
    }

    /// `user` is whom it leads to, unless it is of no use.
    pub fn by_jwt(users: &Users, jwt: &HeaderValue, user: Option<&User>) -> Option<Self> {
        Some(Self {
            subject: match user {
                Some(user) => user.subject()?.to_owned(),
                None => users.claimed_subject(jwt)?,
            },
            is_verified: user.is_some_and(User::is_proven),
            grant: None,
        })
    }
}

impl Caller<'_> {
    pub fn grant(&self) -> Option<&OpenGrant> {
        match self {
            Self::User(_, _, grant) => grant.as_ref(),
            Self::Workload(_) => None,
        }
    }

    /// All that its calls must pass.
    pub fn layers<'p>(&'p self, policy: &'p Policy) -> impl Iterator<Item = Layer<'p>> + Clone {
        let own = self.grant().into_iter();
        (policy.layers()).chain(own.flat_map(|open| open.grant.layers()))
    }

    /// Whether it is who it says, even before it has a token.
    pub fn is_proven(&self) -> bool {
        !matches!(self, Self::User(_, user, None) if !user.is_proven())
    }

    pub fn holder(&self) -> Holder {
        match self {
            Self::Workload(_) => Holder::of(Key::WORKLOAD),
            Self::User(_, user, None) => Holder::of(user.key()),
            Self::User(_, _, Some(open)) => open.grant.holder(),
        }
    }

    /// A user's is only a claim until there is a token. The workload's comes with its token.
    pub async fn subject(&self) -> Result<Option<String>, Problem> {
        Ok(match self {
            Self::Workload(workload) => workload.token().await?.subject.clone(),
            Self::User(_, user, _) => user.subject().map(Into::into),
        })
    }

    pub async fn token(&self) -> Result<Arc<AccessToken>, Problem> {
        match self {
            Self::Workload(workload) => workload.token().await,
            Self::User(users, user, grant) => match (users.token(user).await, grant) {
                // Its holder can do nothing about a JWT that it has never seen.
                (Err(problem), Some(_)) if problem.code == Code::UserTokenExpired => {
                    Err(Ended::Expired.into())
                }
                (token, _) => token,
            },
        }
    }

    pub async fn keep_with_grant(&self, token: &Arc<AccessToken>, ledger: &dyn Ledger) {
        if let Self::User(_, user, Some(open)) = self
            && open.voucher.token.born.wall < token.born.wall
        {
            let voucher = user.voucher(token.clone());
            ledger.renew(open.grant.root().key, voucher).await;
        }
    }

    /// A newer token than the one that got a 401 on `route`, if one can be had.
    pub async fn replacement(
        &self,
        rejected: &AccessToken,
        route: Route,
    ) -> Option<Arc<AccessToken>> {
        match self {
            Self::Workload(workload) => workload.replacement(rejected, route).await,
            Self::User(users, user, _) => users.replacement(user, rejected, route).await,
        }
    }

    /// The replay on `route` got a 401 too.
    pub fn mute(&self, route: Route) {
        match self {
            Self::Workload(workload) => workload.mute(route),
            Self::User(users, user, _) => users.mute(user, route),
        }
    }
}
