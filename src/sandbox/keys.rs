//! The identity provider's keys, made afresh at each start and never stored.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RsaKeyPair};
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde::{Deserialize, Serialize};

/// aws-lc exports PKCS#8 and jsonwebtoken reads PKCS#1, which for a 2048-bit key is the
/// same bytes after a header of this length.
const RSA_PKCS8_HEADER: usize = 26;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot make a key or a random value")]
    Random(#[from] Unspecified),
    #[error("cannot sign with the sandbox's key: {0}")]
    Sign(#[from] jsonwebtoken::errors::Error),
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Signature {
    #[default]
    Rs256,
    Es256,
    /// Supabase's legacy kind. It is issued so that its refusal can be tried.
    Hs256,
}

pub(super) struct Keys {
    rsa: KeyPair,
    ec: KeyPair,
    shared_secret: EncodingKey,
}

struct KeyPair {
    header: Header,
    private: EncodingKey,
    public: DecodingKey,
    jwk: Jwk,
}

impl Keys {
    pub(super) fn generate() -> Result<Self, Error> {
        let rsa = RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?;
        let rsa = rsa.as_ref().get(RSA_PKCS8_HEADER..).ok_or(Unspecified)?;
        let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?;
        Ok(Self {
            rsa: KeyPair::new(Algorithm::RS256, EncodingKey::from_rsa_der(rsa))?,
            ec: KeyPair::new(Algorithm::ES256, EncodingKey::from_ec_der(ec.as_ref()))?,
            shared_secret: EncodingKey::from_secret(&random_bytes()?)?,
        })
    }

    pub(super) fn sign(&self, kind: Signature, claims: &impl Serialize) -> Result<String, Error> {
        let (header, key) = match kind {
            Signature::Rs256 => (&self.rsa.header, &self.rsa.private),
            Signature::Es256 => (&self.ec.header, &self.ec.private),
            Signature::Hs256 => (&Header::new(Algorithm::HS256), &self.shared_secret),
        };
        Ok(jsonwebtoken::encode(header, claims, key)?)
    }

    /// The published key for this algorithm, if there is one.
    pub(super) fn verifier(&self, algorithm: Algorithm) -> Option<&DecodingKey> {
        [&self.rsa, &self.ec]
            .into_iter()
            .find(|pair| pair.header.alg == algorithm)
            .map(|pair| &pair.public)
    }

    pub(super) fn jwks(&self) -> JwkSet {
        JwkSet {
            keys: vec![self.rsa.jwk.clone(), self.ec.jwk.clone()],
        }
    }
}

impl KeyPair {
    fn new(algorithm: Algorithm, private: EncodingKey) -> Result<Self, Error> {
        let mut jwk = Jwk::from_encoding_key(&private, algorithm)?;
        let mut header = Header::new(algorithm);
        header.kid = Some(jwk.thumbprint(ThumbprintHash::SHA256)?);
        jwk.common.key_id.clone_from(&header.kid);
        jwk.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self {
            header,
            private,
            public: DecodingKey::from_jwk(&jwk)?,
            jwk,
        })
    }
}

pub(super) fn random_bytes() -> Result<[u8; 32], Error> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes)?;
    Ok(bytes)
}
