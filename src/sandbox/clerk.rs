//! A stand-in for Clerk's machine tokens, written from Clerk's API reference.

use std::num::NonZeroU32;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::http::{HeaderMap, StatusCode};
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::bearer;
use super::idp::{self, Claims};
use super::keys::Error;
use super::world::{Shared, World};

const MACHINE: &str = "mch_sandbox";
const DEFAULT_LIFETIME: u32 = 3600;

#[derive(Deserialize)]
pub struct Order {
    token_format: Option<String>,
    seconds_until_expiration: Option<NonZeroU32>,
    claims: Option<Claims>,
}

pub async fn machine_token(
    world: Shared,
    headers: HeaderMap,
    order: Result<Json<Order>, JsonRejection>,
) -> (StatusCode, Json<Value>) {
    let refusal = |code, message: &str| json!({"errors": [{"code": code, "message": message}]});
    let is_known = bearer(&headers) == Some(&world.settings.clerk_secret);
    let (status, body) = match is_known.then(|| mint(&world, order?.0)) {
        Some(Ok(token)) => (StatusCode::CREATED, token),
        Some(Err(why)) => {
            let body = refusal("request_body_invalid", &why.to_string());
            (StatusCode::BAD_REQUEST, body)
        }
        None => {
            let why = "The bearer is not the sandbox's machine secret (--clerk-secret)";
            let body = refusal("authentication_invalid", why);
            (StatusCode::UNAUTHORIZED, body)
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
    let mut claims = order.claims.unwrap_or_default();
    claims.extend(idp::standard_claims(world, MACHINE, lifetime.into()));
    let jwt = world.keys.sign(Algorithm::RS256, &claims)?;
    Ok(json!({"object": "machine_to_machine_token", "subject": MACHINE, "token": jwt}))
}
