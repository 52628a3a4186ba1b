//! Trades a JWT for an access token (RFC 8693).

mod access_token;
mod discovery;
mod probe;
mod refusal;
mod reply;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use opentelemetry::trace::SpanContext;
use tokio::time::Instant;
use url::{Url, form_urlencoded};

pub use access_token::AccessToken;
pub use discovery::{Discovery, halfway_to, same_issuer};
pub use probe::Standing;
use refusal::Asked;
pub use refusal::{SWIRLS_AUDIENCE_FIX, has_swirls_audience, is_swirls};

use super::source::read_secret;
use crate::audit::{Event, Id, Time};
use crate::base::clock::Moment;
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{self, Secret};
use crate::base::text;
use crate::config::{ExchangeSettings, Settings};
use crate::telemetry::Recorders;
use crate::wire::net::{self, Net, display_url};
use crate::wire::upstream::Warm;

pub const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

/// Whose JWT is exchanged.
pub enum Identity {
    Workload,
    /// With the span of the call that waits for it.
    User(Option<SpanContext>),
}

pub struct Exchanger {
    client: reqwest::Client,
    /// Only with users on, since no call waits for the workload's exchange.
    warm: Option<Arc<Warm>>,
    settings: ExchangeSettings,
    subject_claim: String,
    discovery: Discovery,
    recorders: Recorders,
}

impl Exchanger {
    pub fn new(
        settings: &Settings,
        net: &Net,
        warm: Option<Arc<Warm>>,
        recorders: Recorders,
    ) -> Self {
        let issuer = Url::clone(&settings.exchange.issuer);
        Self {
            client: net.client.clone(),
            warm,
            discovery: Discovery::new(net.client.clone(), issuer, settings.allow_insecure),
            settings: settings.exchange.clone(),
            subject_claim: settings.audit.subject_claim.clone(),
            recorders,
        }
    }

    pub async fn endpoint(&self, deadline: Instant) -> Result<Url, Problem> {
        let endpoint = match &self.settings.token_url {
            Some(endpoint) => endpoint.value.clone(),
            None => self.discovery.token_endpoint(deadline).await?,
        };
        self.warm.as_ref().inspect(|warm| warm.keep(&endpoint));
        Ok(endpoint)
    }

    /// For a user, only a refusal of the JWT itself has the code `ExchangeRejected`. For the
    /// workload, so has one of the settings. Any other failure has `ExchangeUnavailable`.
    pub async fn attempt(
        &self,
        jwt: &Jwt,
        identity: Identity,
        deadline: Instant,
    ) -> Result<AccessToken, Problem> {
        let (is_user, identity, parent) = match identity {
            Identity::Workload => (false, "workload", None),
            Identity::User(parent) => (true, "user", parent),
        };
        let (exchange_id, started) = (Id::next(), Instant::now());
        let (metrics, tracer) = (&self.recorders.metrics, self.recorders.tracer.as_ref());
        let mut span = tracer.map(|tracer| tracer.start_exchange(identity, parent));

        let outcome = async {
            let endpoint = &self.endpoint(deadline).await?;
            span.iter_mut().for_each(|span| span.sent_to(endpoint));
            let asked = Asked {
                exchange_id,
                endpoint,
                jwt,
                subject_claim: &self.subject_claim,
                is_user,
                at: Moment::now(),
            };
            self.request(&asked, deadline).await
        };
        let outcome = outcome.await;

        let error = outcome.as_ref().err().map(|problem| problem.code);
        let result = match error {
            None => "ok",
            Some(Code::ExchangeRejected) => "rejected",
            Some(_) => "unavailable",
        };
        let (labels, seconds) = ([identity, result], started.elapsed().as_secs_f64());
        metrics.exchanges.with_label_values(&labels).inc();
        metrics.exchange_duration.observe(seconds);
        if let Some(span) = &mut span {
            span.end_exchange(result, error);
        }
        if let Some(audit) = &self.recorders.audit {
            let claim = |name| Some(text::bounded(&secret::mask(&jwt.claim(name)?)).into_owned());
            audit.record(&Event::Exchange {
                time: Time::now(),
                exchange_id,
                identity,
                subject: claim(&self.subject_claim).as_deref(),
                issuer: claim("iss").as_deref(),
                jti: claim("jti").as_deref(),
                result,
            });
        }
        outcome
    }

    async fn request(&self, asked: &Asked<'_>, deadline: Instant) -> Result<AccessToken, Problem> {
        let (settings, code) = (&self.settings, Code::ExchangeUnavailable);
        let mut request = self.client.post(asked.endpoint.clone());
        let mut secrets = vec![asked.jwt.secret().clone()];
        let mut client_id = settings.client_id.as_deref();
        if let Some(path) = &settings.client_secret_file
            && let Some(id) = client_id.take()
        {
            let secret = read_secret(path, "exchange.client_secret_file", deadline).await;
            let secret = secret.map_err(|unread| code.because(unread.cause, unread.fix))?;
            let basic = basic_credentials(id, &secret);
            if let Some(header) = basic.header("Basic ") {
                request = request.header(http::header::AUTHORIZATION, header);
            }
            secrets.extend([secret, basic]);
        }
        // A field that is `None` is not sent.
        let mut form = vec![
            ("grant_type", Some(GRANT_TYPE)),
            ("subject_token", Some(asked.jwt.secret().expose())),
            ("subject_token_type", Some(&settings.subject_token_type)),
            ("audience", settings.audience.as_deref()),
            ("scope", settings.scope.as_deref()),
            ("resource", settings.resource.as_deref()),
            ("client_id", client_id),
        ];
        for (name, value) in settings.form.iter().flat_map(|form| &form.0) {
            form.push((name, Some(value.expose())));
            // It may be a credential, unless it is a token type or a word such as `true`.
            if value.expose().len() > 4 && !value.expose().starts_with("urn:") {
                secrets.push(value.clone());
            }
        }

        let request = request.header("accept", "application/json").form(&form);
        let answer = net::read_reply(self.send(request), deadline).await;
        let answer = answer.map_err(|error| {
            self.discovery.doubt();
            let server = format!("the token endpoint {}", display_url(asked.endpoint));
            error.problem(code, &server, "exchange.issuer or exchange.token_url")
        })?;
        if matches!(answer.status.as_u16(), 300..400 | 404 | 405 | 410) {
            self.discovery.doubt();
        }
        reply::read(&answer, asked, &secrets)
    }

    /// An exchange does no harm if it is made twice.
    async fn send(&self, request: reqwest::RequestBuilder) -> reqwest::Result<reqwest::Response> {
        let request = request.build()?;
        if let Some(warm) = &self.warm
            && let Some(response) = warm.send(&request).await
        {
            return Ok(response);
        }
        self.client.execute(request).await
    }
}

/// RFC 6749 has both halves form-encoded before they are joined.
fn basic_credentials(id: &str, secret: &Secret) -> Secret {
    let encode = |half: &str| String::from_iter(form_urlencoded::byte_serialize(half.as_bytes()));
    Secret::new(STANDARD.encode(format!("{}:{}", encode(id), encode(secret.expose()))))
}
