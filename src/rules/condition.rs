//! A rule's conditions, on a field of the call's JSON or on who calls.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::pattern::Pattern;
use crate::base::text::{check_field, fold_case, quote};
use crate::rules::body::Found;

pub const SUBJECT: &str = "$subject";
/// What a regular expression, a list or another language's quotes would bring along.
const NEEDS_QUOTES: &[char] = &[
    '"', '\'', '`', '“', '”', '‘', '’', ',', ';', '(', ')', '[', ']', '{', '}', '<', '>', '\\',
    '?', '^', '$', '&',
];
/// Above it, JavaScript reads different numbers as the same one.
const MAX_EXACT: f64 = 9_007_199_254_740_991.0;

/// A field of a call, and what it holds.
pub struct Argument {
    pub field: Box<str>,
    pub found: Found,
    /// A text as deny rules and limits compare it. It may be long, and they may be many.
    normalised: OnceLock<Box<str>>,
}

impl Argument {
    pub fn new(field: &str, found: Found) -> Self {
        Self {
            field: field.into(),
            found,
            normalised: OnceLock::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        let value = match &self.found {
            Found::Text(text) | Found::Number(text) => text.len(),
            _ => 0,
        };
        let normalised = self.normalised.get().map_or(0, |text| text.len());
        size_of::<Self>() + self.field.len() + value + normalised
    }
}

#[derive(Debug, PartialEq)]
pub struct Condition {
    /// A dotted path, or `$subject`.
    pub field: Box<str>,
    test: Test,
    doubt: Doubt,
}

#[derive(Debug, PartialEq)]
enum Test {
    IsOneOf(Box<[Value]>),
    AtMost(f64),
    AtLeast(f64),
}

/// Normalised as its condition's [`Doubt`] has it.
#[derive(Debug, PartialEq)]
enum Value {
    Subject,
    Quoted(Box<str>),
    /// With the number that it spells, if it does.
    Bare(Pattern, Option<f64>),
}

/// Which way a value counts that can't be compared. It goes against the call either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// In an allow rule, which also compares exactly.
    Fails,
    /// In a deny rule or a limit, which also ignores letter case and surrounding space.
    Holds,
}

/// The part that is wrong, and the rest of "the condition X, …".
type Wrong<'a> = (&'a str, String);

/// Splits at `is_separator`, a space or `|`, except inside a value in double quotes.
fn split(text: &str, is_separator: impl Fn(char) -> bool) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.split(move |c| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = is_quoted && c == '\\' && !is_escaped;
        !is_quoted && is_separator(c)
    })
}

pub fn words(conditions: &str) -> impl Iterator<Item = &str> {
    split(conditions, char::is_whitespace).filter(|word| !word.is_empty())
}

impl Condition {
    pub fn parse(word: &str, doubt: Doubt) -> Result<Self, Wrong<'_>> {
        let wrong = |part| {
            let why = "which has none of =, <= and >=. Write FIELD=VALUE with no spaces, as in \
                       workflowId=wf_1. To exclude a value, use a deny rule";
            (part, why.to_owned())
        };
        let operator = word.find(['=', '<', '>', '!', '~']);
        let (field, rest) = word.split_at(operator.ok_or_else(|| wrong(word))?);
        let test = match rest.as_bytes() {
            [b'<' | b'>', b'=', ..] if field == SUBJECT => {
                return Err((field, "but a subject is text. Use =".to_owned()));
            }
            [b'<', b'=', ..] => Test::AtMost(bound(&rest[2..])?),
            [b'>', b'=', ..] => Test::AtLeast(bound(&rest[2..])?),
            [b'=', b'=' | b'~' | b'!' | b'<' | b'>', ..] => return Err(wrong(rest)),
            [b'=', ..] => {
                let values = split(&rest[1..], |c| c == '|');
                let values = values.map(|text| Value::parse(text, field, doubt));
                Test::IsOneOf(values.collect::<Result<_, _>>()?)
            }
            _ => return Err(wrong(rest)),
        };
        if field != SUBJECT {
            check_field(field)
                .map_err(|why| (field, format!("whose field {why}, or {SUBJECT}")))?;
        }
        let field = field.into();
        Ok(Self { field, test, doubt })
    }

    fn values(&self) -> &[Value] {
        match &self.test {
            Test::IsOneOf(values) => values,
            Test::AtMost(_) | Test::AtLeast(_) => &[],
        }
    }

    pub fn reads_subject(&self) -> bool {
        &*self.field == SUBJECT || self.values().contains(&Value::Subject)
    }

    /// The first key of the body that it reads, unless it is about the caller.
    pub fn top_key(&self) -> Option<&str> {
        let key = self.field.split('.').next();
        key.filter(|key| *key != SUBJECT)
    }

    /// Whether no plain value could pass both.
    pub fn excludes(&self, other: &Self) -> bool {
        let is_exact = |value: &Value| match value {
            Value::Subject => false,
            Value::Quoted(_) => true,
            Value::Bare(pattern, _) => pattern.is_exact(),
        };
        self.field == other.field
            && match (&self.test, &other.test) {
                (Test::AtMost(most), Test::AtLeast(least))
                | (Test::AtLeast(least), Test::AtMost(most)) => most < least,
                (Test::IsOneOf(own), Test::IsOneOf(others)) => {
                    own != others && own.iter().chain(others).all(is_exact)
                }
                _ => false,
            }
    }

    /// `None` if its field is not among `known`. `subject` is `None` if there is none to compare.
    pub fn holds(&self, known: &[Argument], subject: Option<&str>) -> Option<bool> {
        let in_doubt = self.doubt == Doubt::Holds;
        if &*self.field == SUBJECT {
            let is_named = |subject| self.has(&self.doubt.normalise(subject), Written::Text, None);
            return Some(subject.map_or(in_doubt, is_named));
        }
        let argument = known.iter().find(|known| known.field == self.field)?;
        let number = |text: &str| text.parse().unwrap_or(f64::NAN);
        Some(match (&self.test, &argument.found) {
            (_, Found::Absent) => false,
            (Test::AtMost(most), Found::Number(text)) => number(text) <= *most,
            (Test::AtLeast(least), Found::Number(text)) => number(text) >= *least,
            (Test::IsOneOf(_), Found::Text(text)) if in_doubt => {
                let normalise = || self.doubt.normalise(text).into();
                let text = argument.normalised.get_or_init(normalise);
                self.has(text, Written::Text, subject)
            }
            (Test::IsOneOf(_), Found::Text(text)) => self.has(text, Written::Text, subject),
            (Test::IsOneOf(_), Found::Boolean(flag)) => {
                self.has(&flag.to_string(), Written::Boolean, subject)
            }
            (Test::IsOneOf(_), Found::Number(text)) => {
                let value: f64 = number(text);
                // As it reads once decoded, so that `1e2` is `100`.
                let decoded = match value.abs() <= MAX_EXACT {
                    true => Cow::Owned((value + 0.0).to_string()),
                    false => self.doubt.normalise(text),
                };
                self.has(&decoded, Written::Number(value), subject)
            }
            _ => in_doubt,
        })
    }

    /// `text` is already normalised.
    fn has(&self, text: &str, written: Written, subject: Option<&str>) -> bool {
        let in_doubt = self.doubt == Doubt::Holds;
        self.values().iter().any(|value| match value {
            Value::Subject => subject.map_or(in_doubt, |own| self.doubt.normalise(own) == text),
            Value::Quoted(own) => (in_doubt || written == Written::Text) && **own == *text,
            Value::Bare(pattern, number) => {
                let number = number.filter(|number| in_doubt || number.abs() <= MAX_EXACT);
                number.map(Written::Number) == Some(written) || pattern.matches(text.as_bytes())
            }
        })
    }

    pub fn bytes(&self) -> usize {
        let texts = self.values().iter().map(|value| match value {
            Value::Subject => 0,
            Value::Quoted(text) => text.len(),
            Value::Bare(pattern, _) => pattern.bytes(),
        });
        size_of::<Self>() + self.field.len() + size_of_val(self.values()) + texts.sum::<usize>()
    }
}

fn bound(text: &str) -> Result<f64, Wrong<'_>> {
    let why = "where <= and >= take one number, such as 100";
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| (text, why.to_owned()))
}

impl Value {
    fn parse<'a>(text: &'a str, field: &str, doubt: Doubt) -> Result<Self, Wrong<'a>> {
        let why = match text {
            "" => r#"which has an empty value. Write "" for an empty text"#,
            SUBJECT if field == SUBJECT => "which always holds. Leave it out",
            SUBJECT => return Ok(Self::Subject),
            _ if text.starts_with(['"', '*']) && text.contains('"') => {
                match Self::quoted(text, doubt) {
                    Some(value) => return Ok(value),
                    None => {
                        "whose quotes do not hold one JSON string. Close them, and put nothing but * \
                     beside them"
                    }
                }
            }
            _ if text.starts_with('$') => {
                "but $subject is the only variable. Put other text in double quotes"
            }
            _ if text.contains(NEEDS_QUOTES) || text.contains(is_invisible) => {
                "whose value has a character that is no syntax here. Put | between alternatives, \
                 use * as a wildcard, and put any other text in double quotes"
            }
            _ if text.contains(".*") || text.contains(".+") => {
                let meant = quote(&text.replace(".*", "*").replace(".+", "*"));
                let why = "which reads like a regular expression, but `*` is the only wildcard";
                let dot = r#"For a plain dot, put the text in double quotes, as in "name."*"#;
                return Err((text, format!("{why}. Write {meant}. {dot}")));
            }
            _ if text
                .strip_prefix(field)
                .is_some_and(|rest| rest.starts_with('=')) =>
            {
                let meant = quote(&format!("{field}=a|b"));
                return Err((text, format!("which names its field twice. Write {meant}")));
            }
            _ => {
                let pattern = Pattern::new(doubt.normalise(text).split('*').map(Vec::from));
                return Ok(Self::Bare(pattern, text.parse().ok()));
            }
        };
        Err((text, why.to_owned()))
    }

    /// One JSON string, or several with wildcards around them.
    fn quoted(text: &str, doubt: Doubt) -> Option<Self> {
        let pieces = split(text, |c| c == '*').map(|piece| match piece {
            "" => Some(String::new()),
            _ => Some(
                doubt
                    .normalise(&serde_json::from_str::<String>(piece).ok()?)
                    .into(),
            ),
        });
        Some(match &pieces.collect::<Option<Vec<String>>>()?[..] {
            [text] => Self::Quoted(text.as_str().into()),
            pieces => Self::Bare(Pattern::new(pieces.iter().cloned().map(Vec::from)), None),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Written {
    Text,
    Number(f64),
    Boolean,
}

impl Doubt {
    fn normalise(self, text: &str) -> Cow<'_, str> {
        if self == Self::Fails {
            return text.into();
        }
        // JavaScript's `trim` takes the byte order mark too.
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        match text.is_ascii() {
            true if !text.bytes().any(|byte| byte.is_ascii_uppercase()) => text.into(),
            true => text.to_ascii_lowercase().into(),
            false => fold_case(text).collect(),
        }
    }
}

/// Such as a zero-width space, which comes along with a paste.
pub fn is_invisible(c: char) -> bool {
    !c.is_ascii_graphic() && c.escape_debug().len() > 1 && !c.is_alphanumeric()
}

/// `text` as a value that stands for that text alone, whatever it holds.
pub fn quote_text(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:@/".contains(c);
    let is_other_kind = text.parse::<f64>().is_ok() || matches!(text, "true" | "false");
    if !text.is_empty() && text.chars().all(is_plain) && !is_other_kind {
        return text.to_owned();
    }
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            ' '..='~' => quoted.push(c),
            _ => quoted.extend(
                c.encode_utf16(&mut [0; 2])
                    .iter()
                    .map(|unit| format!("\\u{unit:04x}")),
            ),
        }
    }
    quoted + "\""
}
