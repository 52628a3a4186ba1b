//! A stand-in identity provider: ES256 JWTs under a key made for this test run.

use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use rcgen::KeyPair;
use serde_json::{Value, json};

pub const ISSUER: &str = "https://idp.test";
pub const AUDIENCE: &str = "swirls:aud:test";

static KEY: LazyLock<KeyPair> = LazyLock::new(new_key);

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

/// Seconds since the epoch.
pub fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    elapsed.as_secs() as i64
}

/// A JWT that is good for an hour. No two are the same.
pub fn for_subject(subject: &str) -> String {
    mint(json!({ "sub": subject }))
}

/// A JWT with the usual claims, changed by `changes`; a null removes a claim.
pub fn mint(changes: Value) -> String {
    sign(&claims(changes), &KEY)
}

/// Like [`mint`], under a key that the token endpoint doesn't know.
pub fn forge(changes: Value) -> String {
    sign(&claims(changes), &new_key())
}

pub fn claims(changes: Value) -> Value {
    let mut claims = json!({
        "iss": ISSUER,
        "aud": AUDIENCE,
        "sub": "workload",
        "iat": now(),
        "exp": now() + 3600,
        "jti": format!("{:016x}", fastrand::u64(..)),
    });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

/// The claims of an unexpired JWT from [`mint`].
pub fn verify(jwt: &str) -> Option<Value> {
    let mut validation = Validation::new(Algorithm::ES256);
    validation.validate_aud = false;
    validation.leeway = 0;
    validation.required_spec_claims.clear();
    let key = DecodingKey::from_ec_der(KEY.public_key_raw());
    let decoded = jsonwebtoken::decode::<Value>(jwt, &key, &validation);
    Some(decoded.ok()?.claims)
}

/// The key set that verifies the JWTs from [`mint`].
pub fn jwks() -> Value {
    let (x, y) = KEY.public_key_raw()[1..].split_at(32);
    let [x, y] = [x, y].map(|half| URL_SAFE_NO_PAD.encode(half));
    json!({ "keys": [{ "kty": "EC", "crv": "P-256", "alg": "ES256", "x": x, "y": y }] })
}

fn sign(claims: &Value, key: &KeyPair) -> String {
    let key = EncodingKey::from_ec_der(key.serialized_der());
    jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, &key).unwrap()
}
