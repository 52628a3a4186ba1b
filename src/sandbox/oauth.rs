//! The token endpoint (RFC 8693) and its metadata (RFC 8414).

use std::time::Instant;

use axum::extract::rejection::FormRejection;
use axum::http::header::{CACHE_CONTROL, HOST};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Form, Json};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, Validation};
use serde::Deserialize;
use serde_json::{Value, json};

use super::keys::random_text;
use super::world::{Shared, Token, World};

const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const ACTION: &str = "exchange";

pub async fn metadata(world: Shared, headers: HeaderMap) -> Response {
    // A client insists on the issuer that it asked for, whichever name it reached us by.
    let host = headers.get(HOST).and_then(|host| host.to_str().ok());
    let origin = match (&world.settings.public_url, host) {
        (Some(url), _) => url.clone(),
        (None, Some(host)) => format!("http://{host}"),
        (None, None) => return (StatusCode::BAD_REQUEST, "Host is missing").into_response(),
    };
    Json(json!({
        "issuer": origin,
        "token_endpoint": format!("{origin}/oauth2/token"),
        "grant_types_supported": [TOKEN_EXCHANGE],
        "token_endpoint_auth_methods_supported": ["none"],
        "response_types_supported": [],
    }))
    .into_response()
}

#[derive(Deserialize)]
pub struct Request {
    grant_type: String,
    #[serde(default)]
    subject_token: String,
    #[serde(default)]
    subject_token_type: String,
}

pub async fn exchange(world: Shared, form: Result<Form<Request>, FormRejection>) -> Response {
    let (status, body) = match accept(&world, form) {
        Ok(subject) => (StatusCode::OK, issue(&world, subject)),
        Err((error, description)) => {
            world.record(None, ACTION, StatusCode::BAD_REQUEST, None);
            let body = json!({"error": error, "error_description": description});
            (StatusCode::BAD_REQUEST, body)
        }
    };
    (status, [(CACHE_CONTROL, "no-store")], Json(body)).into_response()
}

fn issue(world: &World, subject: String) -> Value {
    let (text, lifetime) = (
        format!("sbx_{}", random_text()),
        world.settings.token_lifetime,
    );
    let mut tokens = world.tokens.lock();
    let number = tokens.iter().next().map_or(1, |(_, last)| last.number + 1);
    world.record(Some(&subject), ACTION, StatusCode::OK, Some(number));
    let token = Token {
        subject,
        number,
        ends: Instant::now() + lifetime,
        is_revoked: false,
    };
    tokens.put(text.clone(), token);
    json!({
        "access_token": text,
        "issued_token_type": ACCESS_TOKEN_TYPE,
        "token_type": "Bearer",
        "expires_in": lifetime.as_secs(),
    })
}

/// The subject that the request proves, or OAuth's error and its description.
fn accept(
    world: &World,
    form: Result<Form<Request>, FormRejection>,
) -> Result<String, (&'static str, String)> {
    // RFC 8693 has this one code for everything that is wrong with a subject token.
    let invalid = |description| ("invalid_request", description);
    let request = form.map_err(|rejection| invalid(rejection.body_text()))?;
    if request.grant_type != TOKEN_EXCHANGE {
        let description = format!("grant_type must be {TOKEN_EXCHANGE}");
        return Err(("unsupported_grant_type", description));
    }
    if request.subject_token_type != JWT_TYPE {
        return Err(invalid(format!("subject_token_type must be {JWT_TYPE}")));
    }
    verify(world, &request.subject_token).map_err(invalid)
}

fn verify(world: &World, jwt: &str) -> Result<String, String> {
    let algorithm = jsonwebtoken::decode_header(jwt)
        .map_err(|_| "subject_token is not a signed JWT")?
        .alg;
    let key = world.keys.find(algorithm).ok_or_else(|| {
        format!("the JWT is signed with {algorithm:?}; only RS256 and ES256 are accepted")
    })?;

    let audience = &world.settings.audience;
    let mut rules = Validation::new(algorithm);
    rules.set_required_spec_claims(&["iss", "sub", "aud", "exp"]);
    rules.set_issuer(&[&world.issuer]);
    rules.set_audience(&[audience]);
    rules.validate_nbf = true;
    rules.leeway = 0;
    // Without this a JWT is still taken during the second that `exp` names.
    rules.reject_tokens_expiring_in_less_than = 1;

    let key = DecodingKey::from_jwk(&key.public);
    match key.and_then(|key| jsonwebtoken::decode::<Value>(jwt, &key, &rules)) {
        Ok(jwt) => Ok(jwt.claims["sub"].as_str().unwrap_or_default().to_owned()),
        Err(error) => Err(match error.kind() {
            ErrorKind::InvalidSignature => {
                "the JWT's signature is not this sandbox's; its keys change at each start".into()
            }
            ErrorKind::ExpiredSignature => "the JWT has expired".into(),
            ErrorKind::ImmatureSignature => "the JWT is not valid yet".into(),
            ErrorKind::InvalidIssuer => format!("the JWT's issuer is not {}", world.issuer),
            ErrorKind::InvalidAudience => format!("the JWT's audience does not include {audience}"),
            ErrorKind::MissingRequiredClaim(claim) => format!("the JWT has no {claim} claim"),
            _ => "the JWT is malformed".into(),
        }),
    }
}
