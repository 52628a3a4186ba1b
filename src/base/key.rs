//! Hashes that stand for what must not be kept, or is too long to keep.

use std::num::ParseIntError;
use std::str::FromStr;

use aws_lc_rs::digest::{Context, SHA256};
use derive_more::Display;
use serde_with::{DeserializeFromStr, SerializeDisplay};

/// A subject of one issuer, the workload, or a grant's handle.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Display,
    SerializeDisplay,
    DeserializeFromStr,
)]
#[display("{:032x}", u128::from_be_bytes(*_0))]
pub struct Key(pub [u8; 16]);

impl Key {
    pub const WORKLOAD: Self = Self([0; 16]);

    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let digest = hash(parts);
        Self(std::array::from_fn(|index| digest[index]))
    }
}

impl FromStr for Key {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        Ok(Self(u128::from_str_radix(text, 16)?.to_be_bytes()))
    }
}

pub type Digest = [u8; 32];

/// Each part goes in with its length, so that no other parts give the same bytes.
pub fn hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Digest {
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    let digest = hash.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}
