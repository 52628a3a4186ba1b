//! A stand-in for Clerk's machine tokens, written from Clerk's API reference.

use std::num::NonZeroU32;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::http::{HeaderMap, StatusCode};
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::api::bearer;
use super::idp::with_standard_claims;
use super::keys::Error;
use super::world::{Shared, World};

const MACHINE: &str = "mch_sandbox";
const DEFAULT_LIFETIME: u32 = 3600;

#[derive(Deserialize)]
pub struct Order {
    token_format: Option<String>,
    seconds_until_expiration: Option<NonZeroU32>,
    claims: Option<Map<String, Value>>,
}

pub async fn machine_token(
    world: Shared,
    headers: HeaderMap,
    order: Result<Json<Order>, JsonRejection>,
) -> (StatusCode, Json<Value>) {
    let refusal = |status, code, why| (status, json!({"errors": [{"code": code, "message": why}]}));
    let is_known = bearer(&headers) == Some(&world.settings.clerk_secret);
    let (status, body) = match is_known.then(|| mint(&world, order?.0)) {
        Some(Ok(token)) => (StatusCode::CREATED, token),
        Some(Err(why)) => refusal(
            StatusCode::BAD_REQUEST,
            "request_body_invalid",
            why.to_string(),
        ),
        None => {
            let why = "The bearer is not the sandbox's machine secret (--clerk-secret)";
            refusal(
                StatusCode::UNAUTHORIZED,
                "authentication_invalid",
                why.into(),
            )
        }
    };
    let subject = is_known.then_some(MACHINE);
    world.record(subject, "clerk/m2m_tokens", status, None);
    (status, Json(body))
}

fn mint(world: &World, order: Order) -> Result<Value, Error> {
    if order.token_format.as_deref() != Some("jwt") {
        return Err("token_format must be \"jwt\": an opaque token cannot be exchanged".into());
    }
    let lifetime = (order.seconds_until_expiration).map_or(DEFAULT_LIFETIME, NonZeroU32::get);
    // As at Clerk, the JWT has an audience only if the caller put one among its claims.
    let claims = order.claims.unwrap_or_default().into();
    let claims = with_standard_claims(claims, &world.issuer, MACHINE, lifetime.into());
    let jwt = world.keys.sign(Algorithm::RS256, &claims)?;
    Ok(json!({"object": "machine_to_machine_token", "subject": MACHINE, "token": jwt}))
}
