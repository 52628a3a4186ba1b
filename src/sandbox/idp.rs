//! The identity provider: it signs a JWT for whoever asks, and publishes its keys.

use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde_json::{Value, json};

use super::keys::Error;
use super::world::{MAX_NAME, Shared, World, new_id};

/// The subject of the JWT in the file, and of one asked for without `sub`.
pub const WORKLOAD: &str = "workload";

/// Adds to `claims` all but `aud`, which providers treat as a custom claim.
pub fn with_standard_claims(mut claims: Value, issuer: &str, sub: &str, lifetime: i64) -> Value {
    let now = jsonwebtoken::get_current_timestamp();
    let expiry = now.saturating_add_signed(lifetime);
    claims["iss"] = issuer.into();
    claims["sub"] = sub.into();
    // A JWT that is born expired must not also claim to be issued after it expired.
    claims["iat"] = now.min(expiry).into();
    claims["exp"] = expiry.into();
    claims["jti"] = new_id("jwt").into();
    claims
}

/// How a JWT differs from the workload's good one.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    sub: Option<String>,
    /// In seconds. A negative one gives an expired JWT.
    lifetime: Option<i64>,
    alg: Option<Algorithm>,
    #[serde(alias = "audience")]
    aud: Option<String>,
    iss: Option<String>,
}

pub fn mint(world: &World, order: &Order) -> Result<String, Error> {
    let subject = order.sub.as_deref().unwrap_or(WORKLOAD);
    if !(1..=MAX_NAME).contains(&subject.len()) {
        return Err(format!("sub must have 1 to {MAX_NAME} bytes").into());
    }
    let lifetime = (order.lifetime).unwrap_or(world.settings.jwt_lifetime.as_secs().cast_signed());
    let audience = order.aud.as_ref().unwrap_or(&world.settings.audience);
    let issuer = order.iss.as_ref().unwrap_or(&world.issuer);
    let claims = with_standard_claims(json!({"aud": audience}), issuer, subject, lifetime);
    (world.keys).sign(order.alg.unwrap_or(Algorithm::RS256), &claims)
}

pub async fn token(world: Shared, order: Query<Order>) -> Result<String, (StatusCode, String)> {
    mint(&world, &order).map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))
}

pub async fn metadata(world: Shared) -> Json<Value> {
    Json(json!({
        "issuer": world.issuer,
        "jwks_uri": format!("{}/.well-known/jwks.json", world.issuer),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256", "ES256"],
    }))
}

pub async fn jwks(world: Shared) -> Json<Value> {
    Json(json!(world.keys.public))
}
