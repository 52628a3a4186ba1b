//! The identity provider's keys, made afresh at each start and never stored.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RsaKeyPair};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Serialize;

/// aws-lc exports PKCS#8 and jsonwebtoken reads PKCS#1, which for a 2048-bit key is the
/// same bytes after a header of this length.
const RSA_PKCS8_HEADER: usize = 26;

/// Nobody acts on the kind of a sandbox's failure: it is only ever printed.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

pub struct Keys {
    /// RS256 and ES256.
    pub published: [Key; 2],
    /// For HS256, Supabase's legacy kind, which is issued so that its refusal can be tried.
    shared_secret: EncodingKey,
}

pub struct Key {
    header: Header,
    private: EncodingKey,
    pub public: Jwk,
}

impl Keys {
    pub fn generate() -> Result<Self, Error> {
        let rsa = RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?;
        let rsa = rsa.as_ref().get(RSA_PKCS8_HEADER..).ok_or(Unspecified)?;
        let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?;
        Ok(Self {
            published: [
                Key::new(Algorithm::RS256, EncodingKey::from_rsa_der(rsa))?,
                Key::new(Algorithm::ES256, EncodingKey::from_ec_der(ec.as_ref()))?,
            ],
            shared_secret: EncodingKey::from_secret(random_text().as_bytes())?,
        })
    }

    pub fn find(&self, algorithm: Algorithm) -> Option<&Key> {
        (self.published.iter()).find(|key| key.header.alg == algorithm)
    }

    pub fn sign(&self, algorithm: Algorithm, claims: &impl Serialize) -> Result<String, Error> {
        let (header, key) = match self.find(algorithm) {
            Some(key) => (&key.header, &key.private),
            None if algorithm == Algorithm::HS256 => (&Header::new(algorithm), &self.shared_secret),
            None => return Err("alg must be RS256, ES256 or HS256".into()),
        };
        Ok(jsonwebtoken::encode(header, claims, key)?)
    }
}

impl Key {
    fn new(algorithm: Algorithm, private: EncodingKey) -> Result<Self, Error> {
        let mut public = Jwk::from_encoding_key(&private, algorithm)?;
        let mut header = Header::new(algorithm);
        header.kid = Some(public.thumbprint(ThumbprintHash::SHA256)?);
        public.common.key_id.clone_from(&header.kid);
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self {
            header,
            private,
            public,
        })
    }
}

/// It need not withstand guessing, since the sandbox signs a JWT of any name for whoever asks.
pub fn random_text() -> String {
    (0..43).map(|_| fastrand::alphanumeric()).collect()
}
