//! The token endpoint (RFC 8693) and its metadata (RFC 8414).

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::Instant;

use axum::extract::rejection::FormRejection;
use axum::http::header::{CACHE_CONTROL, HOST};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::{Form, Json};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};

use super::world::{Shared, Token, World};

const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";

pub async fn metadata(world: Shared, headers: HeaderMap) -> Json<Value> {
    // A client insists on the issuer that it asked for, whichever name it reached us by.
    let host = headers.get(HOST).and_then(|host| host.to_str().ok());
    let origin = (world.settings.public_url.clone())
        .unwrap_or_else(|| format!("http://{}", host.unwrap_or_default()));
    Json(json!({
        "issuer": origin,
        "token_endpoint": format!("{origin}/oauth2/token"),
        "grant_types_supported": [TOKEN_EXCHANGE],
        "token_endpoint_auth_methods_supported": ["none"],
        "response_types_supported": [],
    }))
}

type Fields = Result<Form<HashMap<String, String>>, FormRejection>;

pub async fn exchange(world: Shared, form: Fields) -> impl IntoResponse {
    let form = form.map(|form| form.0).unwrap_or_default();
    let field = |name| form.get(name).map_or("", String::as_str);
    // RFC 8693 has `invalid_request` for everything that is wrong with a subject token.
    let (error, subject) = match (field("grant_type"), field("subject_token_type")) {
        (TOKEN_EXCHANGE, JWT_TYPE) => ("invalid_request", verify(&world, field("subject_token"))),
        (TOKEN_EXCHANGE | "", _) => (
            "invalid_request",
            Err(format!(
                "send a form with grant_type, and the subject_token_type {JWT_TYPE}"
            )),
        ),
        _ => (
            "unsupported_grant_type",
            Err(format!("grant_type must be {TOKEN_EXCHANGE}")),
        ),
    };
    let (status, body) = match subject {
        Ok(subject) => (StatusCode::OK, issue(&world, subject)),
        Err(description) => {
            world.record(None, "exchange", StatusCode::BAD_REQUEST, None);
            let body = json!({"error": error, "error_description": description});
            (StatusCode::BAD_REQUEST, body)
        }
    };
    (status, [(CACHE_CONTROL, "no-store")], Json(body))
}

fn issue(world: &World, subject: String) -> Value {
    let text = format!("sbx_{:032x}", fastrand::u128(..));
    let number = world.tokens_issued.fetch_add(1, Ordering::Relaxed) + 1;
    let lifetime = world.settings.token_lifetime;
    world.record(Some(&subject), "exchange", StatusCode::OK, Some(number));
    let token = Token {
        subject,
        number,
        ends: Instant::now() + lifetime,
    };
    world.tokens.lock().put(text.clone(), token);
    json!({
        "access_token": text,
        "issued_token_type": ACCESS_TOKEN_TYPE,
        "token_type": "Bearer",
        "expires_in": lifetime.as_secs(),
    })
}

fn verify(world: &World, jwt: &str) -> Result<String, String> {
    let header = jsonwebtoken::decode_header(jwt);
    let algorithm = header.map_err(|_| "subject_token is not a signed JWT")?.alg;
    let key = (world.keys.public.find(&world.keys.id(algorithm))).ok_or_else(|| {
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

    let key = DecodingKey::from_jwk(key);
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
