//! What is known of a call, and how its body adds to that.

use http::request::Parts;

use super::argument::Argument;
use super::body::{self, Envelope, Invalid, MAX_DEPTH, MAX_ITEMS, Picked, Picker};
use super::path::Path;
use crate::base::headers;
use crate::base::problem::{Code, Problem};
use crate::base::text::quote;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub method: &'a str,
    /// As it was sent.
    pub path: &'a str,
    pub is_websocket: bool,
    /// For a call that was admitted and counted before, the marks of the rules that it passed
    /// by fields that it has let go of since.
    pub passed: Option<&'a [u64]>,
    /// See [`headers::disguise`].
    pub disguise: Option<&'a str>,
    pub subject: Option<&'a str>,
    /// The fields whose values are known.
    pub arguments: &'a [Argument],
}

impl<'a> Call<'a> {
    pub fn of(request: &'a Parts, is_websocket: bool) -> Self {
        Self {
            method: request.method.as_str(),
            path: request.uri.path(),
            is_websocket,
            disguise: headers::disguise(&request.headers),
            passed: None,
            subject: None,
            arguments: &[],
        }
    }

    pub(super) fn canonical_path(&self) -> Result<Path, Problem> {
        if let Some(header) = self.disguise {
            return Err(Code::RequestRefused.because(
                format!("The header {header} hides what would run, so the policy can't judge it"),
                "Send each call by itself, with no batch or override",
            ));
        }
        Path::parse(self.path).map_err(|what| {
            Code::RequestRefused.because(
                format!("The path has {what}, which is ambiguous, so the policy can't judge it"),
                "Send the path in its plain form",
            )
        })
    }
}

/// Where the fields of a call to `path` start. An ambiguous path may lead to an RPC.
pub fn envelope(path: &str) -> Envelope {
    match Path::parse(path) {
        Ok(path) if !path.is_rpc() => Envelope::None,
        _ => Envelope::Rpc,
    }
}

/// Whether the head alone shows that a server might not read the body as the proxy would.
pub fn check_readable(request: &Parts, has_body: bool) -> Result<(), Problem> {
    let why = match body::why_not_in_body(request, envelope(request.uri.path()), has_body) {
        None if !has_body => None,
        None => body::why_not_json(&request.headers),
        why => why,
    };
    why.map_or(Ok(()), |why| Err(unreadable(why)))
}

/// Adds to `known` each of `fields` that `body` leaves in no doubt. An error is about the others.
/// It gives back what the same pass found of the fields in `also`. The call must have passed
/// [`check_readable`].
pub fn read_arguments(
    request: &Parts,
    body: &[u8],
    fields: &[&str],
    also: &[String],
    known: &mut Vec<Argument>,
) -> Result<Vec<Picked>, Problem> {
    if body.starts_with("\u{feff}".as_bytes()) || str::from_utf8(body).is_err() {
        return Err(unreadable(
            "has a body that is not UTF-8, or starts with a byte order mark",
        ));
    }
    let all: Vec<&str> = (fields.iter().copied())
        .chain(also.iter().map(String::as_str))
        .collect();
    let mut picker = Picker::new(&all, envelope(request.uri.path()), usize::MAX);
    picker.feed(body);
    let mut picked = picker.finish().map_err(|error| match error {
        Invalid::Syntax => unreadable("has a body that is not valid JSON"),
        Invalid::TooDeep => unreadable(&format!("nests deeper than the limit of {MAX_DEPTH}")),
        Invalid::TooManyItems => unreadable(&format!(
            "has more than the limit of {MAX_ITEMS} items in the lists that rules read"
        )),
    })?;
    let mut outcome = Ok(());
    for (field, picked) in fields.iter().zip(picked.drain(..fields.len())) {
        let doubt = match (picked.has_twin, picked.is_retyped) {
            (true, _) => "has a second key that could be read for",
            (_, true) => "has `meta` or `maps` that changes the type of",
            _ => {
                known.push(Argument::new(field, picked.found));
                continue;
            }
        };
        outcome = Err(format!("{doubt} {}", quote(field)));
    }
    outcome.map_err(|why| unreadable(&why))?;
    Ok(picked)
}

fn unreadable(why: &str) -> Problem {
    Code::RequestRefused.because(
        format!("The call {why}, so the policy can't be sure of its arguments"),
        "POST them as plain application/json, with each key once, and with text, numbers or \
         booleans in the fields that rules read",
    )
}
