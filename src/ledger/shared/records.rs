//! A grant as the store holds it. This is stored data, which every later version must open.
//!
//! Each tree of grants has a secret of its own, which seals all of it. The operator's key seals only
//! that secret, and does so again at each extension, so a rotation has nothing else to rewrite.

use std::fs::File;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::seal::Seal;
use crate::audit::Id;
use crate::base::key::{Digest, Key};
use crate::base::problem::Problem;
use crate::base::text;
use crate::config::{ConfigError, Settings};
use crate::identity::Voucher;
use crate::ledger::grant::{Ended, Grant};
use crate::rules::Written;

const MIN_KEY_CHARS: usize = 32;
const MAX_KEY_FILE_BYTES: usize = 16 * 1024;

/// The first seals, and any opens.
pub struct Keys(Vec<Seal>);

/// All that the trail says of a grant.
#[derive(Serialize, Deserialize)]
struct About {
    id: Id,
    user: Key,
    subject: Box<str>,
    label: Option<Box<str>>,
}

impl Keys {
    /// `None` if there is no `ledger.key_file`.
    pub fn load(settings: &Settings) -> Result<Option<Self>, ConfigError> {
        let Some(path) = &settings.ledger.key_file else {
            return Ok(None);
        };
        let unusable = |why: String| {
            let fix = "Write one secret to a line, as from `openssl rand -base64 32`";
            path.place.invalid(format!("{why}. {fix}"))
        };
        let read = File::open(&path.value).and_then(|file| text::read(file, MAX_KEY_FILE_BYTES));
        let text =
            Zeroizing::new(read.map_err(|why| unusable(format!("it can't be read: {why}")))?);
        let (name, upstream) = (&settings.ledger.name, settings.upstream.url.as_str());
        let mut seals = Vec::new();
        for (line, key) in (1..).zip(text.lines().map(str::trim)) {
            // A comment that is long enough must not become a key.
            if key.chars().count() >= MIN_KEY_CHARS && !key.starts_with('#') {
                seals.push(Seal::of([key, name, upstream].map(str::as_bytes)));
            } else if !key.is_empty() {
                let why = format!("line {line} is no secret of {MIN_KEY_CHARS} characters or more");
                return Err(unusable(why));
            }
        }
        match seals.is_empty() {
            true => Err(unusable("it is empty".into())),
            false => Ok(Some(Self(seals))),
        }
    }

    pub fn fingerprints(&self) -> Vec<String> {
        let short = |key: &Seal| format!("{:.8}", Key::of([&key.0[..]]).to_string());
        self.0.iter().map(short).collect()
    }

    pub fn open_tree(&self, root: Key, secret: &str) -> Result<Seal, Problem> {
        let open = |key: &Seal| key.open::<Digest>(&format!("secret {root}"), secret);
        let tree = self.0.iter().find_map(open).ok_or_else(|| Problem {
            cause: "The ledger has the grant, but none of this proxy's keys opens it".into(),
            fix: "Give every proxy the same ledger.key_file, and restart any whose `status` shows \
                  other keys. Or its host may get a new grant, with a fresh JWT"
                .into(),
            ..Ended::Unknown.into()
        })?;
        Ok(Seal(tree.into()))
    }

    /// What only a root has, and an extension replaces.
    pub fn voucher_fields(&self, root: Key, tree: &Seal, voucher: &Voucher) -> Value {
        json!({
            "secret": self.0[0].close(&format!("secret {root}"), &*tree.0),
            "voucher": tree.close("voucher", &voucher.stored()),
            "jwt": Key::of([&tree.0[..], voucher.jwt_digest()]),
        })
    }
}

/// So that a sign-out finds it without the key.
pub fn label_digest(user: Key, label: &str) -> Key {
    Key::of([&user.0[..], label.as_bytes()])
}

/// A grant is bound to its parent, so that it can't be moved out from under that one's rules.
fn place(part: &str, key: Key, parent: Option<&Arc<Grant>>) -> String {
    format!("{part} {key} {}", parent.map_or(key, |parent| parent.key))
}

impl Seal {
    /// Its fields `about` and `rules`.
    pub fn close_grant(&self, grant: &Grant) -> [String; 2] {
        let place = |part| place(part, grant.key, grant.parent.as_ref());
        let about = About {
            id: grant.id,
            user: grant.user,
            subject: grant.subject.clone(),
            label: grant.label.clone(),
        };
        [
            self.close(&place("about"), &about),
            self.close(&place("rules"), &Written::of(&grant.rules)),
        ]
    }

    /// Without its `rules`, it serves only the trail.
    pub fn open_grant(
        &self,
        key: Key,
        parent: Option<Arc<Grant>>,
        about: &str,
        rules: Option<&str>,
    ) -> Option<Arc<Grant>> {
        let place = |part| place(part, key, parent.as_ref());
        let about: About = self.open(&place("about"), about)?;
        let rules = match rules {
            Some(rules) => self.open::<Written>(&place("rules"), rules)?.compile()?,
            None => Default::default(),
        };
        Some(Arc::new(Grant {
            key,
            id: about.id,
            user: about.user,
            subject: about.subject,
            label: about.label,
            rules,
            parent,
            remembered: Default::default(),
        }))
    }

    pub fn open_voucher(&self, sealed: &str) -> Option<Voucher> {
        Voucher::restore(self.open("voucher", sealed)?)
    }
}

/// The place of a remembered value.
pub fn value_place(grant: Key, name: &str) -> String {
    format!("value {grant} {name}")
}
