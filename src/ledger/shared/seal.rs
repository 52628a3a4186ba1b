//! Seals what the store must neither read nor forge.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::base::key::{Digest, hash};

/// What every sealed text starts with. A later format gets another number.
const FORMAT: &str = "3.";

/// The same value in the same place is always sealed alike, so the store can keep a set of them.
/// That is all that AES-GCM-SIV gives away when its nonce is fixed.
#[derive(Clone)]
pub struct Seal(pub Zeroizing<Digest>);

impl Seal {
    /// Its texts open only with the same `parts`.
    pub fn of(parts: [&[u8]; 3]) -> Self {
        Self(hash(parts).into())
    }

    /// It opens only for the same `place`.
    pub fn close(&self, place: &str, value: &impl Serialize) -> String {
        let mut text = Zeroizing::new(serde_json::to_vec(value).unwrap_or_default());
        let sealed = self.cipher().and_then(|(key, nonce)| {
            (key.seal_in_place_append_tag(nonce, Aad::from(place), &mut *text)).ok()
        });
        format!(
            "{FORMAT}{}",
            STANDARD_NO_PAD.encode(sealed.map_or(&[][..], |()| &text))
        )
    }

    pub fn open<T: DeserializeOwned>(&self, place: &str, sealed: &str) -> Option<T> {
        let mut text = Zeroizing::new(STANDARD_NO_PAD.decode(sealed.strip_prefix(FORMAT)?).ok()?);
        let (key, nonce) = self.cipher()?;
        serde_json::from_slice(key.open_in_place(nonce, Aad::from(place), &mut text).ok()?).ok()
    }

    fn cipher(&self) -> Option<(LessSafeKey, Nonce)> {
        let key = UnboundKey::new(&AES_256_GCM_SIV, &*self.0).ok()?;
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }
}
