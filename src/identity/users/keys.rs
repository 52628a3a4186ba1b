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
use crate::identity::exchange::{fetch_metadata, same_issuer};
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
        let protected = |address: &str| {
            let url = forms::url(address).map_err(|_| "the issuer is not a URL".to_owned())?;
            let plain = format!(
                "{} is plain HTTP, which needs allow_insecure",
                display_url(&url)
            );
            forms::protected(url, allow_insecure).or(Err(plain))
        };
        let usual = protected(&format!(
            "{}/.well-known/jwks.json",
            issuer.trim_end_matches('/')
        ))?;
        // A server that hangs there must leave time for discovery.
        let halfway = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
        let why = match Self::fetch_at(net, usual.clone(), halfway).await {
            Ok(keys) => return Ok(keys),
            Err(why) => why,
        };
        let read = |metadata: Json<'_>| {
            let field = |name| metadata.get(name).and_then(Json::text);
            // A host with many tenants may answer any path with one tenant's document.
            let is_own = field("issuer").is_some_and(|named| same_issuer(&named, issuer));
            let address = field("jwks_uri").filter(|_| is_own);
            address.map(String::from).ok_or_else(String::new)
        };
        match fetch_metadata(&net.client, &protected(issuer)?, deadline, read).await {
            Ok(named) if named != usual.as_str() => {
                Self::fetch_at(net, protected(&named)?, deadline).await
            }
            _ => Err(why),
        }
    }

    async fn fetch_at(net: &Net, address: Url, deadline: Instant) -> Result<Self, String> {
        let failed = |why: &dyn std::fmt::Display| format!("{}: {why}", display_url(&address));
        let reply = net::fetch(net.client.get(address.clone()), deadline).await;
        let reply = reply.map_err(|error| failed(&error))?;
        let json = reply.json().filter(|_| reply.status.is_success());
        match json.and_then(|json| Self::read(address.clone(), json)) {
            Some(keys) => Ok(keys),
            None => Err(failed(&format_args!(
                "it answered {} with no keys",
                reply.status
            ))),
        }
    }

    /// A key of a kind that is not known is left out.
    pub fn read(address: Url, json: Json<'_>) -> Option<Self> {
        let listed = json
            .get("keys")
            .filter(|keys| keys.raw().starts_with('['))?;
        let keys = listed
            .items()
            .filter(|key| key.raw().len() <= MAX_KEY_BYTES);
        let keys = keys.filter_map(|key| {
            let published = canonical(serde_json::from_str(key.raw()).ok()?)?;
            let is_for_signing = matches!(
                published.common.public_key_use,
                None | Some(PublicKeyUse::Signature)
            );
            let decoded = DecodingKey::from_jwk(&published)
                .ok()
                .filter(|_| is_for_signing)?;
            Some(Key { published, decoded })
        });
        let keys = keys.take(MAX_KEYS).collect();
        Some(Self { address, keys })
    }

    /// Whether it has every key that `older` had.
    pub fn covers(&self, older: &Self) -> bool {
        let has = |old: &Key| self.keys.iter().any(|key| key.published == old.published);
        older.keys.iter().all(has)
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
