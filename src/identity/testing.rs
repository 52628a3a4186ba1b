//! An issuer's key, for the tests that run on a paused clock.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::KeySet;
use crate::base::json::Json;

pub struct Signer(Header, EncodingKey);

impl Signer {
    pub fn new(id: &'static str) -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(id.to_owned());
        Self(header, EncodingKey::from_ec_der(pair.serialized_der()))
    }

    pub fn sign(&self, claims: &Value) -> String {
        jsonwebtoken::encode(&self.0, claims, &self.1).unwrap()
    }

    /// With this key alone.
    pub fn key_set(&self) -> KeySet {
        let mut key = Jwk::from_encoding_key(&self.1, self.0.alg).unwrap();
        key.common.key_id = self.0.kid.clone();
        let keys = json!({"keys": [key]}).to_string();
        let address = "https://keys.test".parse().unwrap();
        KeySet::read(address, Json::parse(&keys).unwrap()).unwrap()
    }
}
