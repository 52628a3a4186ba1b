//! Trades a JWT for an access token (RFC 8693).

mod access_token;
mod discovery;
mod refusal;
mod reply;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use opentelemetry::trace::SpanContext;
use tokio::time::Instant;
use url::{Url, form_urlencoded};

pub use access_token::AccessToken;
use discovery::Discovery;
pub use discovery::{fetch_metadata, same_issuer};
use refusal::Asked;
pub use refusal::{Blame, Failure, SWIRLS_AUDIENCE_FIX, has_swirls_audience, is_swirls};

use crate::audit::{Event, Id, Time};
use crate::base::clock::{self, Moment};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{self, Secret};
use crate::base::{files, text};
use crate::config::{ExchangeSettings, Settings};
use crate::telemetry::Recorders;
use crate::wire::net::{self, Net, display_url};

pub const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

/// Whose JWT is exchanged.
pub enum Identity {
    Workload,
    /// With the span of the call that waits for it.
    User(Option<SpanContext>),
}

pub struct Exchanger {
    client: reqwest::Client,
    settings: ExchangeSettings,
    subject_claim: String,
    discovery: Discovery,
    recorders: Recorders,
}

impl Exchanger {
    pub fn new(settings: &Settings, net: &Net, recorders: Recorders) -> Self {
        Self {
            client: net.client.clone(),
            discovery: Discovery::new(
                net.client.clone(),
                settings.exchange.clone(),
                settings.allow_insecure,
            ),
            settings: settings.exchange.clone(),
            subject_claim: settings.audit.subject_claim.clone(),
            recorders,
        }
    }

    pub async fn endpoint(&self, deadline: Instant) -> Result<Url, Problem> {
        self.discovery.endpoint(deadline).await
    }

    /// For a user, only a refusal of the JWT itself has the code `ExchangeRejected`. For the
    /// workload, so has one of the settings. Any other failure has `ExchangeUnavailable`.
    pub async fn attempt(
        &self,
        jwt: &Jwt,
        identity: Identity,
        deadline: Instant,
    ) -> Result<AccessToken, Failure> {
        let is_user = matches!(identity, Identity::User(_));
        let Recorders {
            metrics,
            audit,
            tracer,
        } = &self.recorders;
        let (identity, parent) = match identity {
            Identity::Workload => ("workload", None),
            Identity::User(parent) => ("user", parent),
        };
        let (exchange_id, started) = (Id::next(), Instant::now());
        let mut span = tracer
            .as_ref()
            .map(|tracer| tracer.start_exchange(identity, parent));

        let outcome = async {
            let endpoint = self.endpoint(deadline).await?;
            span.iter_mut().for_each(|span| span.sent_to(&endpoint));
            self.request(&endpoint, jwt, is_user, exchange_id, deadline)
                .await
        };
        let outcome = outcome.await;

        let error = outcome.as_ref().err().map(|failure| failure.problem.code);
        let result = match error {
            None => "ok",
            Some(Code::ExchangeRejected) => "rejected",
            Some(_) => "unavailable",
        };
        metrics
            .exchanges
            .with_label_values(&[identity, result])
            .inc();
        metrics
            .exchange_duration
            .observe(started.elapsed().as_secs_f64());
        if let Some(span) = span {
            span.end(result, error);
        }
        if let Some(audit) = audit {
            let claim = |name| Some(text::bounded(&secret::mask(&jwt.claim(name)?)).into_owned());
            audit.record(&Event::Exchange {
                time: Time(clock::wall()),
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

    async fn request(
        &self,
        endpoint: &Url,
        jwt: &Jwt,
        is_user: bool,
        id: Id,
        deadline: Instant,
    ) -> Result<AccessToken, Failure> {
        let client_secret = self.client_secret(deadline).await?;
        let client = self
            .settings
            .client_id
            .as_deref()
            .zip(client_secret.as_ref());
        let basic = client.map(|(id, secret)| basic_credentials(id, secret));
        let request = self.build(endpoint.clone(), jwt, basic.as_ref());

        let born = Moment::now();
        let answer = net::fetch(request, deadline).await.map_err(|error| {
            self.discovery.doubt();
            let server = format!("the token endpoint {}", display_url(endpoint));
            error.problem(
                Code::ExchangeUnavailable,
                &server,
                "exchange.issuer or exchange.token_url",
            )
        })?;
        if matches!(answer.status.as_u16(), 300..400 | 404 | 405 | 410) {
            self.discovery.doubt();
        }

        // Any extra field may be a credential, but for a token type or a word such as `true`.
        let extras = self.extra_fields().map(|(_, value)| value);
        let is_private =
            |value: &&Secret| value.expose().len() > 4 && !value.expose().starts_with("urn:");
        let secrets: Vec<&Secret> = [jwt.secret()]
            .into_iter()
            .chain(&client_secret)
            .chain(&basic)
            .chain(extras.filter(is_private))
            .collect();
        let asked = Asked {
            endpoint,
            jwt,
            subject_claim: &self.subject_claim,
            is_user,
            at: born,
        };
        let (bearer, life) = reply::read(&answer, &asked, &secrets)?;
        let subject = jwt.bounded_claim(&self.subject_claim);
        let token = AccessToken {
            bearer,
            born,
            life,
            exchange_id: id,
            subject,
        };
        match token.is_usable() {
            true => Ok(token),
            false => Err(reply::unusable("it had all but expired when it arrived").into()),
        }
    }

    fn build(&self, endpoint: Url, jwt: &Jwt, basic: Option<&Secret>) -> reqwest::RequestBuilder {
        let mut request = self
            .client
            .post(endpoint)
            .header(http::header::ACCEPT, "application/json");
        let mut form = vec![
            ("grant_type", GRANT_TYPE),
            ("subject_token", jwt.secret().expose()),
        ];
        let settings = &self.settings;
        let optional = [
            ("audience", &settings.audience),
            ("scope", &settings.scope),
            ("resource", &settings.resource),
        ];
        form.push(("subject_token_type", &settings.subject_token_type));
        form.extend(
            (optional.into_iter()).filter_map(|(name, value)| Some((name, value.as_deref()?))),
        );
        match basic.and_then(|basic| basic.header("Basic ")) {
            Some(header) => request = request.header(http::header::AUTHORIZATION, header),
            None => form.extend(
                self.settings
                    .client_id
                    .as_deref()
                    .map(|id| ("client_id", id)),
            ),
        }
        form.extend(
            self.extra_fields()
                .map(|(name, value)| (&**name, value.expose())),
        );
        request.form(&form)
    }

    fn extra_fields(&self) -> impl Iterator<Item = &(String, Secret)> {
        self.settings.form.iter().flat_map(|form| &form.0)
    }

    async fn client_secret(&self, deadline: Instant) -> Result<Option<Secret>, Problem> {
        let Some(path) = &self.settings.client_secret_file else {
            return Ok(None);
        };
        files::read_secret(path, deadline)
            .await
            .map(Some)
            .map_err(|error| {
                Code::ExchangeUnavailable.because(
                    format!(
                        "Cannot read the client secret in {}: {error}",
                        text::printable(&path.to_string_lossy())
                    ),
                    "Check exchange.client_secret_file",
                )
            })
    }
}

/// RFC 6749 has both halves form-encoded before they are joined.
fn basic_credentials(id: &str, secret: &Secret) -> Secret {
    let encode = |half: &str| String::from_iter(form_urlencoded::byte_serialize(half.as_bytes()));
    Secret::new(STANDARD.encode(format!("{}:{}", encode(id), encode(secret.expose()))))
}
