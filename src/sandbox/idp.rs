//! The identity provider: it signs a JWT for whoever asks, and publishes its keys.

use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use jsonwebtoken::jwk::JwkSet;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::keys::{self, Signature};
use super::{MAX_NAME, Shared, WORKLOAD, World, new_id};

pub(super) type Claims = Map<String, Value>;

/// Everything but `aud`, which providers treat as a custom claim.
pub(super) fn standard_claims(world: &World, subject: &str, lifetime: i64) -> Claims {
    let now = jsonwebtoken::get_current_timestamp();
    let expiry = now.saturating_add_signed(lifetime);
    Claims::from_iter([
        ("iss".into(), json!(world.issuer)),
        ("sub".into(), json!(subject)),
        // A JWT that is born expired must not also claim to be issued after it expired.
        ("iat".into(), json!(now.min(expiry))),
        ("exp".into(), json!(expiry)),
        ("jti".into(), json!(new_id("jwt"))),
    ])
}

/// How a JWT differs from the workload's good one.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Order {
    sub: Option<String>,
    /// In seconds. A negative one gives an expired JWT.
    lifetime: Option<i64>,
    #[serde(default)]
    alg: Signature,
    #[serde(alias = "audience")]
    aud: Option<String>,
    iss: Option<String>,
}

pub(super) fn mint(world: &World, order: &Order) -> Result<String, keys::Error> {
    let settings = &world.settings;
    let usual_lifetime = i64::try_from(settings.jwt_lifetime.as_secs()).unwrap_or(i64::MAX);
    let mut claims = standard_claims(
        world,
        order.sub.as_deref().unwrap_or(WORKLOAD),
        order.lifetime.unwrap_or(usual_lifetime),
    );
    let audience = order.aud.as_ref().unwrap_or(&settings.audience);
    claims.insert("aud".into(), json!(audience));
    if let Some(issuer) = &order.iss {
        claims.insert("iss".into(), json!(issuer));
    }
    world.keys.sign(order.alg, &claims)
}

pub(super) async fn token(
    world: Shared,
    Query(order): Query<Order>,
) -> Result<String, (StatusCode, String)> {
    if let Some(subject) = &order.sub
        && !(1..=MAX_NAME).contains(&subject.len())
    {
        let message = format!("sub must have 1 to {MAX_NAME} bytes");
        return Err((StatusCode::BAD_REQUEST, message));
    }
    mint(&world, &order).map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

pub(super) async fn metadata(world: Shared) -> Json<Value> {
    Json(json!({
        "issuer": world.issuer,
        "jwks_uri": format!("{}/.well-known/jwks.json", world.issuer),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256", "ES256"],
    }))
}

pub(super) async fn jwks(world: Shared) -> Json<JwkSet> {
    Json(world.keys.jwks())
}
