//! A stand-in for Clerk's machine tokens, written from Clerk's API reference.

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;

use super::api::bearer;
use super::idp::{self, Claims};
use super::keys::Signature;
use super::{Shared, World};

const MACHINE: &str = "mch_sandbox";
const DEFAULT_LIFETIME: u32 = 3600;

#[derive(Deserialize)]
pub(super) struct Order {
    token_format: Option<String>,
    seconds_until_expiration: Option<u32>,
    claims: Option<Claims>,
}

pub(super) async fn machine_token(
    world: Shared,
    headers: HeaderMap,
    order: Result<Json<Order>, JsonRejection>,
) -> Response {
    let known = bearer(&headers) == Some(&world.settings.clerk_secret);
    let reply = match order {
        _ if !known => refuse(
            StatusCode::UNAUTHORIZED,
            "authentication_invalid",
            "The bearer is not the sandbox's machine secret (--clerk-secret)",
        ),
        Ok(Json(order)) => mint(&world, order),
        Err(rejection) => invalid(&rejection.body_text()),
    };
    let subject = known.then_some(MACHINE);
    world
        .trail
        .record(subject, "clerk/m2m_tokens", reply.status(), None);
    reply
}

fn mint(world: &World, order: Order) -> Response {
    if order.token_format.as_deref() != Some("jwt") {
        return invalid("token_format must be \"jwt\": an opaque token cannot be exchanged");
    }
    let lifetime = order.seconds_until_expiration.unwrap_or(DEFAULT_LIFETIME);
    if lifetime == 0 {
        return invalid("seconds_until_expiration must be positive");
    }
    // As at Clerk, the JWT has an audience only if the caller put one among its claims.
    let mut claims = order.claims.unwrap_or_default();
    claims.extend(idp::standard_claims(world, MACHINE, lifetime.into()));
    match world.keys.sign(Signature::Rs256, &claims) {
        Ok(jwt) => {
            let body = json!({
                "object": "machine_to_machine_token",
                "subject": MACHINE,
                "token": jwt,
            });
            (StatusCode::CREATED, Json(body)).into_response()
        }
        Err(error) => refuse(
            StatusCode::INTERNAL_SERVER_ERROR,
            "internal_error",
            &error.to_string(),
        ),
    }
}

fn invalid(message: &str) -> Response {
    refuse(StatusCode::BAD_REQUEST, "request_body_invalid", message)
}

fn refuse(status: StatusCode, code: &str, message: &str) -> Response {
    let body = json!({"errors": [{"code": code, "message": message}]});
    (status, Json(body)).into_response()
}
