//! The token endpoint (RFC 8693) and its metadata (RFC 8414).

use axum::extract::rejection::FormRejection;
use axum::http::header::{CACHE_CONTROL, HOST};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Form, Json};
use jsonwebtoken::Validation;
use jsonwebtoken::errors::ErrorKind;
use serde::Deserialize;
use serde_json::json;

use super::{Shared, World};

const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const ACTION: &str = "exchange";

pub(super) async fn metadata(world: Shared, headers: HeaderMap) -> Response {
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
pub(super) struct Request {
    grant_type: String,
    #[serde(default)]
    subject_token: String,
    #[serde(default)]
    subject_token_type: String,
}

struct Refusal {
    error: &'static str,
    description: String,
}

pub(super) async fn exchange(
    world: Shared,
    form: Result<Form<Request>, FormRejection>,
) -> Response {
    let subject = form
        .map_err(|rejection| invalid(rejection.body_text()))
        .and_then(|Form(request)| accept(&world, &request));
    let (status, body) = match subject {
        Ok(subject) => issue(&world, &subject),
        Err(Refusal { error, description }) => {
            let status = StatusCode::BAD_REQUEST;
            world.trail.record(None, ACTION, status, None);
            let body = json!({"error": error, "error_description": description});
            (status, body)
        }
    };
    (status, [(CACHE_CONTROL, "no-store")], Json(body)).into_response()
}

fn issue(world: &World, subject: &str) -> (StatusCode, serde_json::Value) {
    let lifetime = world.settings.token_lifetime;
    let Ok((token, number)) = world.tokens.issue(subject, lifetime) else {
        let body = json!({"error": "server_error"});
        return (StatusCode::INTERNAL_SERVER_ERROR, body);
    };
    world
        .trail
        .record(Some(subject), ACTION, StatusCode::OK, Some(number));
    let body = json!({
        "access_token": token,
        "issued_token_type": ACCESS_TOKEN_TYPE,
        "token_type": "Bearer",
        "expires_in": lifetime.as_secs(),
    });
    (StatusCode::OK, body)
}

/// Returns the subject that the request proves.
fn accept(world: &World, request: &Request) -> Result<String, Refusal> {
    if request.grant_type != TOKEN_EXCHANGE {
        return Err(Refusal {
            error: "unsupported_grant_type",
            description: format!("grant_type must be {TOKEN_EXCHANGE}"),
        });
    }
    if request.subject_token_type != JWT_TYPE {
        return Err(invalid(format!("subject_token_type must be {JWT_TYPE}")));
    }
    verify(world, &request.subject_token).map_err(invalid)
}

fn verify(world: &World, jwt: &str) -> Result<String, String> {
    #[derive(Deserialize)]
    struct Claims {
        sub: String,
    }

    let algorithm = jsonwebtoken::decode_header(jwt)
        .map_err(|_| "subject_token is not a signed JWT")?
        .alg;
    let key = world.keys.verifier(algorithm).ok_or_else(|| {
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

    match jsonwebtoken::decode::<Claims>(jwt, key, &rules) {
        Ok(verified) => Ok(verified.claims.sub),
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

/// RFC 8693 has this one code for everything that is wrong with a subject token.
fn invalid(description: String) -> Refusal {
    Refusal {
        error: "invalid_request",
        description,
    }
}
