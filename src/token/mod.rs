//! Which token a call gets: the workload's or its user's, and never one in place of the other.

mod grants;
mod rejections;
mod schedule;
#[cfg(test)]
mod signer;
mod users;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, HeaderName};
use http::{HeaderMap, HeaderValue};
use opentelemetry::trace::SpanContext;
use prometheus::IntCounter;

pub use grants::{Grant, Grants, Terms, ended as grant_ended};
pub use rejections::Route;
use users::jwt_in;
pub use users::{KeySet, User, Users, check_issuer, is_listed, is_verifiable};
pub use workload::ExchangeFetcher;
pub use workload::{Workload, WorkloadStatus};

use crate::base::problem::{Code, Problem};
use crate::base::secret::{HANDLE_PREFIX, looks_like_token};
use crate::base::{clock, jwt};
use crate::exchange::AccessToken;
use crate::policy::Owner;

/// An attempt that ends at its deadline gets this long to tell the waiting calls why.
const GRACE: Duration = Duration::from_millis(50);

/// What the app is given as its API key.
pub const PLACEHOLDER: &str = "swirls-proxy";
pub const SUBJECT_TOKEN: HeaderName = HeaderName::from_static("swirls-subject-token");

pub struct Tokens {
    /// `None` when `users.mode` is `required`.
    pub workload: Option<Arc<Workload>>,
    /// `None` when `users.mode` is `off`.
    pub users: Option<Arc<Users>>,
    pub grants: Grants,
    /// Calls whose API key was replaced by the workload's token.
    pub replaced: IntCounter,
}

/// Whom a call acts as, with the store that holds their token.
pub enum Caller<'a> {
    Workload(&'a Workload),
    /// With the grant, if it came by one.
    User(&'a Arc<Users>, User, Option<Arc<Grant>>),
}

/// Whom the trail names for a call that got no token.
pub struct Named {
    pub subject: String,
    pub is_verified: bool,
    pub grant: Option<Arc<Grant>>,
}

impl Named {
    pub fn by_grant(grant: Arc<Grant>) -> Option<Self> {
        Some(Self {
            subject: grant.account().subject.as_deref()?.to_owned(),
            is_verified: true,
            grant: Some(grant),
        })
    }

    pub fn by_user(user: &User) -> Option<Self> {
        Some(Self {
            subject: user.account.subject.as_deref()?.to_owned(),
            is_verified: user.is_proven(),
            grant: None,
        })
    }

    /// For a JWT that is of no use.
    pub fn by_claim(users: &Users, jwt: &HeaderValue) -> Option<Self> {
        Some(Self {
            subject: users.claimed_subject(jwt)?,
            is_verified: false,
            grant: None,
        })
    }
}

impl Tokens {
    pub async fn caller(
        &self,
        headers: &HeaderMap,
        span: Option<&SpanContext>,
    ) -> Result<Caller<'_>, Problem> {
        let Some(users) = &self.users else {
            self.check_for_users(headers)?;
            return self.as_workload();
        };
        let Some(credential) = users_credential(headers)? else {
            return self.as_workload();
        };
        if !is_handle(credential) {
            return Ok(Caller::User(
                users,
                users.identify(credential, span).await?,
                None,
            ));
        }
        let grant = self.grants.find(jwt_in(credential))?;
        let span = span.cloned();
        Ok(Caller::User(
            users,
            User {
                span,
                ..grant.user()
            },
            Some(grant),
        ))
    }

    fn as_workload(&self) -> Result<Caller<'_>, Problem> {
        self.workload
            .as_deref()
            .map(Caller::Workload)
            .ok_or_else(|| {
                Code::UserTokenRequired.because(
                    "The call has no user's JWT or grant's handle, and users.mode is required",
                    "Send it as the bearer token (the SDK's apiKey) or in Swirls-Subject-Token",
                )
            })
    }

    /// With `users.mode` off, finds a call that was meant to act for a user.
    fn check_for_users(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let (own, subjects) = (
            headers.get_all(AUTHORIZATION),
            headers.get_all(SUBJECT_TOKEN),
        );
        if own.iter().chain(&subjects).any(is_handle) {
            return Err(grants::ended());
        } else if subjects.iter().next().is_some() {
            return Err(Code::RequestRefused.because(
                "The call has a Swirls-Subject-Token, but users.mode is off",
                "Set users.mode to optional or required, or leave the header out",
            ));
        } else if own.iter().any(may_be_a_users) {
            return Err(Code::UserTokenRejected.because(
                "The call has a JWT or a token of its own, but users.mode is off, so it would go \
                 as the workload",
                "To act as its user, set users.mode and users.issuers, and point any tokenUrl of \
                 the SDK at this proxy's /.swirls-proxy/token. To act as the workload, send \
                 `Bearer swirls-proxy`",
            ));
        } else if own.iter().flat_map(real_words).next().is_some() {
            self.replaced.inc();
            if self.replaced.get() == 1 {
                tracing::warn!("{OLD_API_KEY}");
            }
        }
        Ok(())
    }

    /// Never waits for the network, and counts nothing.
    pub async fn name(&self, headers: &HeaderMap) -> Option<Named> {
        match (&self.users, users_credential(headers).ok()?) {
            (_, Some(handle)) if is_handle(handle) => {
                Named::by_grant(self.grants.find_even_if_ended(jwt_in(handle))?)
            }
            (Some(users), Some(jwt)) => match users.identify(jwt, None).await {
                Ok(user) => Named::by_user(&user),
                Err(_) => Named::by_claim(users, jwt),
            },
            (None, Some(own)) if may_be_a_users(own) => None,
            _ => Some(Named {
                subject: self.workload.as_ref()?.status().token?.subject.clone()?,
                is_verified: true,
                grant: None,
            }),
        }
    }
}

pub const OLD_API_KEY: &str = "A call brought a Swirls API key, which was replaced by the \
    workload's token. With it the app can go to Swirls past the proxy, so delete it in Swirls, \
    and give the app the key `swirls-proxy`.";

/// The words of a header that are no placeholders, whatever scheme or quotes are around them.
fn real_words(credential: &HeaderValue) -> impl Iterator<Item = &str> {
    let text = credential.as_bytes().utf8_chunks();
    text.flat_map(|text| text.valid().split([' ', '\t', '"', '\'', ',']))
        .filter(|word| looks_like_token(word))
}

/// Not an API key, which stands for the organisation, as the workload does.
fn may_be_a_users(credential: &HeaderValue) -> bool {
    real_words(credential).any(|word| !word.starts_with("ak_"))
}

/// Any word that starts as one does, so that a damaged handle never goes as the workload.
fn is_handle(credential: &HeaderValue) -> bool {
    let (text, prefix) = (credential.as_bytes(), HANDLE_PREFIX.as_bytes());
    let starts_word = |at: usize| at == 0 || b" \t\"':=,<".contains(&text[at - 1]);
    memchr::memchr_iter(b'_', text).any(|end| {
        (end + 1)
            .checked_sub(prefix.len())
            .is_some_and(|at| text[at..].starts_with(prefix) && starts_word(at))
    })
}

/// Anything but the placeholder counts, so that an app's bug never acts as the workload.
fn users_credential(headers: &HeaderMap) -> Result<Option<&HeaderValue>, Problem> {
    let only = |name: HeaderName| {
        let mut values = headers.get_all(&name).iter();
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Code::RequestRefused.because(
                format!("The call has more than one {name} header"),
                "Send one",
            )),
        }
    };
    let is_placeholder = |value: &HeaderValue| {
        str::from_utf8(value.as_bytes())
            .ok()
            .and_then(jwt::strip_bearer)
            == Some(PLACEHOLDER)
    };
    match only(SUBJECT_TOKEN)? {
        Some(credential) => {
            let is_other = |own: &HeaderValue| is_handle(own) && jwt_in(own) != jwt_in(credential);
            match headers.get_all(AUTHORIZATION).iter().any(is_other) {
                // The grant's rules would be lost without a word.
                true => Err(Code::RequestRefused.because(
                    "The call has a handle in Authorization, and another Swirls-Subject-Token",
                    "Send only the handle",
                )),
                false => Ok(Some(credential)),
            }
        }
        None => Ok(only(AUTHORIZATION)?.filter(|value| !is_placeholder(value))),
    }
}

impl Caller<'_> {
    pub fn grant(&self) -> Option<&Arc<Grant>> {
        match self {
            Self::User(_, _, grant) => grant.as_ref(),
            Self::Workload(_) => None,
        }
    }

    /// Whose limits it spends: its subject's, and its grant's.
    pub fn owners(&self) -> (Owner, Option<Owner>) {
        match self {
            Self::Workload(_) => (Owner::WORKLOAD, None),
            Self::User(_, user, grant) => {
                (user.account.owner, grant.as_ref().map(|grant| grant.key))
            }
        }
    }

    /// A user's is only a claim until there is a token. The workload's comes with its token.
    pub async fn subject(&self) -> Result<Option<Box<str>>, Problem> {
        Ok(match self {
            Self::Workload(workload) => workload.token().await?.subject.as_deref().map(Into::into),
            Self::User(_, user, _) => user.account.subject.clone(),
        })
    }

    pub async fn token(&self) -> Result<Arc<AccessToken>, Problem> {
        match self {
            Self::Workload(workload) => workload.token().await,
            Self::User(users, user, grant) => match (users.token(user).await, grant) {
                // Its holder can do nothing about a JWT that it has never seen.
                (Err(problem), Some(_)) if problem.code == Code::UserTokenExpired => {
                    Err(grants::ended())
                }
                (token, _) => token,
            },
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

fn timed_out(timeout: Duration) -> Problem {
    Code::ExchangeUnavailable.because(
        format!(
            "No token arrived within exchange.timeout, {}",
            clock::readable(timeout)
        ),
        "Try again; if it lasts, run `swirls-proxy doctor`",
    )
}
