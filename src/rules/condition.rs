//! A rule's conditions, on a field of the call's JSON or on who calls.

use super::argument::{Argument, Item, Kind, MAX_EXACT, fold};
use super::effort::Effort;
use super::field::{self, EACH};
use super::names::{Memory, Names, name_in};
use super::pattern::Pattern;
use crate::base::text::quote;

pub const SUBJECT: &str = "$subject";
/// What a regular expression, a list or another language's quotes would bring along.
const NEEDS_QUOTES: &[char] = &[
    '"', '\'', '`', '“', '”', '‘', '’', ',', ';', '(', ')', '[', ']', '{', '}', '<', '>', '\\',
    '?', '^', '$', '&',
];
const STEPS_PER_VALUE: usize = 2;
const STEPS_PER_NAME: usize = 64;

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
    Name(Box<str>),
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

/// What the `$` words of one layer stand for in one call.
#[derive(Clone, Copy)]
pub struct Context<'c> {
    pub subject: &'c Item,
    /// Only a grant has any.
    pub names: Option<(&'c Names, &'c dyn Memory)>,
    pub effort: &'c Effort,
}

impl Context<'_> {
    pub fn is_among(self, name: &str, item: &Item, doubt: Doubt) -> bool {
        let steps = STEPS_PER_NAME + item.text.len();
        let names = self.names.filter(|_| self.effort.spend(steps));
        names.is_some_and(|(names, memory)| match doubt {
            Doubt::Holds => names.has_alike(name, item.folded(self.effort)),
            Doubt::Fails if item.kind == Kind::Boolean => false,
            Doubt::Fails => names.has(name, item.written()) || memory.recalls(name, item.written()),
        })
    }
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
            field::check(field)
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

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.values().iter().filter_map(|value| match value {
            Value::Name(name) => Some(&**name),
            _ => None,
        })
    }

    /// Whether no plain value could pass both.
    pub fn excludes(&self, other: &Self) -> bool {
        let is_exact = |value: &Value| match value {
            Value::Subject | Value::Name(_) => false,
            Value::Quoted(_) => true,
            Value::Bare(pattern, _) => pattern.is_exact(),
        };
        self.field == other.field
            && !(self.doubt == Doubt::Holds && self.field.contains(EACH))
            && match (&self.test, &other.test) {
                (Test::AtMost(most), Test::AtLeast(least))
                | (Test::AtLeast(least), Test::AtMost(most)) => most < least,
                (Test::IsOneOf(own), Test::IsOneOf(others)) => {
                    own != others && own.iter().chain(others).all(is_exact)
                }
                _ => false,
            }
    }

    /// In an allow rule every item must hold, and elsewhere any.
    pub fn holds(&self, argument: &Argument, context: Context<'_>) -> bool {
        let mut outcomes = (argument.items.iter())
            .map(|item| context.effort.spend(STEPS_PER_VALUE) && self.holds_for(item, context));
        match self.doubt {
            Doubt::Fails => outcomes.all(|holds| holds),
            Doubt::Holds => outcomes.any(|holds| holds),
        }
    }

    fn holds_for(&self, item: &Item, context: Context<'_>) -> bool {
        let (subject, effort) = (context.subject, context.effort);
        let (kind, in_doubt) = (item.kind, self.doubt == Doubt::Holds);
        let values = match (&self.test, kind) {
            (_, Kind::Absent) => return false,
            (Test::AtMost(most), Kind::Number(number)) => return number <= *most,
            (Test::AtLeast(least), Kind::Number(number)) => return number >= *least,
            (Test::IsOneOf(values), Kind::Text | Kind::Number(_) | Kind::Boolean) => values,
            _ => return in_doubt,
        };
        let text = self.doubt.text_of(item, effort);
        let is_met = |value: &Value| match value {
            Value::Subject if subject.kind == Kind::Doubtful => in_doubt,
            Value::Subject => self.doubt.text_of(subject, effort) == text,
            Value::Name(name) => context.is_among(name, item, self.doubt),
            Value::Quoted(own) => (in_doubt || kind == Kind::Text) && **own == *text,
            Value::Bare(pattern, number) => {
                let number = number.filter(|number| in_doubt || number.abs() <= MAX_EXACT);
                number.map(Kind::Number) == Some(kind) || pattern.matches(text.as_bytes(), effort)
            }
        };
        effort.spend(STEPS_PER_VALUE * values.len()) && values.iter().any(is_met)
    }
}

/// The first key of the body that `field` reads, unless it is about the caller.
pub fn top_key(field: &str) -> Option<&str> {
    field::steps(field).next().filter(|key| *key != SUBJECT)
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
                let why = "whose quotes do not hold one JSON string. Close them, and put nothing \
                           but * beside them";
                return Self::quoted(text, doubt).ok_or_else(|| (text, why.to_owned()));
            }
            _ if text.starts_with('$') => match name_in(text) {
                Some(name) => return Ok(Self::Name(name.into())),
                None => "but that is neither $subject nor a name. Put other text in double quotes",
            },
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
                .split_once('=')
                .is_some_and(|(start, _)| start == field) =>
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
            _ => Some(doubt.normalise(&serde_json::from_str::<String>(piece).ok()?)),
        });
        Some(match &pieces.collect::<Option<Vec<String>>>()?[..] {
            [text] => Self::Quoted(text.as_str().into()),
            pieces => Self::Bare(Pattern::new(pieces.iter().cloned().map(Vec::from)), None),
        })
    }
}

impl Doubt {
    fn normalise(self, text: &str) -> String {
        match self {
            Self::Fails => text.to_owned(),
            Self::Holds => fold(text),
        }
    }

    fn text_of<'a>(self, item: &'a Item, effort: &Effort) -> &'a str {
        match self {
            Self::Fails => &item.text,
            Self::Holds => item.folded(effort),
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
    let escape = |unit: u16| match u8::try_from(unit).map(char::from) {
        Ok(c @ ('"' | '\\')) => format!("\\{c}"),
        Ok(c @ ' '..='~') => c.to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("\"{}\"", String::from_iter(text.encode_utf16().map(escape)))
}
