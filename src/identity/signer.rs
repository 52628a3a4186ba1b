//! An issuer's key, for the tests that run on a paused clock.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::KeyPair;
use serde_json::{Value, json};

use super::KeySet;
use crate::base::json::Json;

pub struct Signer {
    id: &'static str,
    pair: KeyPair,
}

impl Signer {
    pub fn new(id: &'static str) -> Self {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        Self { id, pair }
    }

    pub fn sign(&self, claims: &Value) -> String {
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(self.id.to_owned());
        let key = EncodingKey::from_ec_der(self.pair.serialized_der());
        jsonwebtoken::encode(&header, claims, &key).unwrap()
    }

    /// With this key alone.
    pub fn key_set(&self) -> KeySet {
        let (x, y) = self.pair.public_key_raw()[1..].split_at(32);
        let [x, y] = [x, y].map(|half| URL_SAFE_NO_PAD.encode(half));
        let key = json!({"kty": "EC", "crv": "P-256", "kid": self.id, "x": x, "y": y});
        let keys = json!({"keys": [key]}).to_string();
        let address = "https://keys.test".parse().unwrap();
        KeySet::read(address, Json::parse(&keys).unwrap()).unwrap()
    }
}
