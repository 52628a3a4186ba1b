//! The keys that an issuer publishes, and whether one of them signed a JWT.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, crypto};
use tokio::time::Instant;
use url::Url;

use crate::base::json::Json;
use crate::base::jwt::{BASE64URL, Jwt};
use crate::config::forms;
use crate::identity::exchange::{Discovery, halfway_to};
use crate::wire::net::{self, Net, display_url};

/// A key is read as a tree, so these bound what a key set can take.
const MAX_KEY_BYTES: usize = 16 * 1024;
const MAX_KEYS: usize = 64;
/// So that a JWT that names no key can't cost dozens of signature checks.
const MAX_KEYS_TRIED: usize = 4;

pub struct KeySet {
    pub address: Url,
    keys: Vec<Key>,
}

struct Key {
    published: Jwk,
    decoded: DecodingKey,
}

impl KeySet {
    /// From where Clerk and Supabase keep theirs, or else where discovery says. An error says why.
    pub async fn fetch(
        net: &Net,
        issuer: &str,
        allow_insecure: bool,
        deadline: Instant,
    ) -> Result<Self, String> {
        // Whoever can change the keys on their way can pass for any user.
        let issuer = forms::url(issuer).map_err(|_| "the issuer is not a URL")?;
        let issuer = forms::protected(issuer, allow_insecure)
            .map_err(|_| "the issuer is plain HTTP, which needs allow_insecure")?;
        let (mut usual, path) = (issuer.clone(), issuer.path().trim_end_matches('/'));
        usual.set_path(&format!("{path}/.well-known/jwks.json"));
        // A server that hangs there must leave time for discovery.
        let why = match Self::fetch_at(net, usual.clone(), halfway_to(deadline)).await {
            Ok(keys) => return Ok(keys),
            Err(why) => why,
        };
        let discovery = Discovery::new(net.client.clone(), issuer, allow_insecure);
        match discovery.find("jwks_uri", deadline).await {
            Ok(named) if named != usual => Self::fetch_at(net, named, deadline).await,
            _ => Err(why),
        }
    }

    async fn fetch_at(net: &Net, address: Url, deadline: Instant) -> Result<Self, String> {
        let shown = display_url(&address);
        let reply = net::fetch(net.client.get(address.clone()), deadline).await;
        let reply = reply.map_err(|error| format!("{shown}: {error}"))?;
        let json = reply.json().filter(|_| reply.status.is_success());
        json.and_then(|json| Self::read(address, json))
            .ok_or_else(|| format!("{shown}: it answered {} with no keys", reply.status))
    }

    /// A key of a kind that is not known is left out.
    pub fn read(address: Url, json: Json<'_>) -> Option<Self> {
        let read = |key: Json<'_>| {
            let text = Some(key.raw()).filter(|text| text.len() <= MAX_KEY_BYTES)?;
            let published = canonical(serde_json::from_str(text).ok()?)?;
            let purpose = &published.common.public_key_use;
            let is_for_signing = matches!(purpose, None | Some(PublicKeyUse::Signature));
            let decoded = DecodingKey::from_jwk(&published).ok()?;
            is_for_signing.then_some(Key { published, decoded })
        };
        let listed = json.get("keys")?;
        let keys = listed.items().filter_map(read).take(MAX_KEYS).collect();
        (listed.raw().starts_with('[')).then_some(Self { address, keys })
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn has_key(&self, id: &str) -> bool {
        (self.keys.iter()).any(|key| key.published.common.key_id.as_deref() == Some(id))
    }

    /// Only the set's own keys count, never one that the JWT brings or points to.
    pub fn verifies(&self, jwt: &Jwt, algorithm: Algorithm) -> bool {
        let (message, signature) = jwt.message_and_signature();
        let wanted = jwt.key_id();
        let fits = |key: &&Key| {
            let common = &key.published.common;
            let names = common.key_id.as_deref().zip(wanted.as_deref());
            let is_for_it = common
                .key_algorithm
                .is_none_or(|own| own.to_string() == jwt.algorithm());
            names.is_none_or(|(own, wanted)| own == wanted)
                && is_for_it
                && key.decoded.family() == algorithm.family()
        };
        let mut keys = self.keys.iter().filter(fits).take(MAX_KEYS_TRIED);
        keys.any(|key| {
            crypto::verify(signature, message.as_bytes(), &key.decoded, algorithm).unwrap_or(false)
        })
    }
}

/// Issuers add or drop leading zeros, pad, and use either alphabet, but the crypto takes one form.
fn canonical(mut key: Jwk) -> Option<Jwk> {
    let (numbers, width) = match &mut key.algorithm {
        AlgorithmParameters::RSA(rsa) => ([&mut rsa.n, &mut rsa.e], 0),
        AlgorithmParameters::EllipticCurve(point) if point.curve == EllipticCurve::P256 => {
            ([&mut point.x, &mut point.y], 32_usize)
        }
        _ => return Some(key),
    };
    for number in numbers {
        let url_safe = number.replace('+', "-").replace('/', "_");
        let bytes = BASE64URL
            .decode(url_safe.replace(char::is_whitespace, ""))
            .ok()?;
        let digits = Vec::from_iter(bytes.into_iter().skip_while(|byte| *byte == 0));
        let zeros = vec![0; width.saturating_sub(digits.len())];
        *number = URL_SAFE_NO_PAD.encode([zeros, digits].concat());
    }
    Some(key)
}
