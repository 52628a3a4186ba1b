//! The identity provider's keys, made afresh at each start and never stored.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RsaKeyPair};
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::Value;

/// aws-lc exports PKCS#8 and jsonwebtoken reads PKCS#1, which for a 2048-bit key is the
/// same bytes after a header of this length.
const RSA_PKCS8_HEADER: usize = 26;

/// Nobody acts on the kind of a sandbox's failure: it is only ever printed.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

pub struct Keys {
    /// HS256, Supabase's legacy kind, is issued so that its refusal can be tried.
    private: [(Algorithm, EncodingKey); 3],
    pub public: JwkSet,
    /// In each `kid`, so that a verifier sees that a new start has new keys.
    generation: u64,
}

impl Keys {
    pub fn generate() -> Result<Self, Error> {
        let rsa = RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?;
        let rsa = &rsa.as_ref()[RSA_PKCS8_HEADER..];
        let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?;
        let mut keys = Self {
            private: [
                (Algorithm::RS256, EncodingKey::from_rsa_der(rsa)),
                (Algorithm::ES256, EncodingKey::from_ec_der(ec.as_ref())),
                (Algorithm::HS256, EncodingKey::from_secret(&[0; 32])?),
            ],
            public: JwkSet { keys: Vec::new() },
            generation: fastrand::u64(..),
        };
        for (algorithm, private) in &keys.private[..2] {
            let mut public = Jwk::from_encoding_key(private, *algorithm)?;
            public.common.key_id = Some(keys.id(*algorithm));
            public.common.public_key_use = Some(PublicKeyUse::Signature);
            keys.public.keys.push(public);
        }
        Ok(keys)
    }

    pub fn id(&self, algorithm: Algorithm) -> String {
        format!("{algorithm:?}-{:x}", self.generation)
    }

    pub fn sign(&self, algorithm: Algorithm, claims: &Value) -> Result<String, Error> {
        let key = self.private.iter().find(|(own, _)| *own == algorithm);
        let (_, key) = key.ok_or("alg must be RS256, ES256 or HS256")?;
        let mut header = Header::new(algorithm);
        header.kid = Some(self.id(algorithm));
        Ok(jsonwebtoken::encode(&header, claims, key)?)
    }
}
