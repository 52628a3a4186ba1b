//! A strict reader of JSON that takes its input in pieces, and keeps only the text it is asked for.
//!
//! It accepts what JavaScript's `JSON.parse` does, half a surrogate pair included.

pub const MAX_DEPTH: usize = 256;
/// [`State`] holds only a place in it, since one that fits a register makes each step far faster.
const WORDS: &[u8] = b"true false null ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Object,
    List,
    Text,
    Number,
    Boolean,
    Null,
}

/// A text comes decoded, and any other scalar as written. One that is past its room is `None`.
pub trait Visitor {
    /// How many bytes to keep of the key or scalar that starts now.
    fn room(&self, is_key: bool) -> usize;
    fn key(&mut self, key: Option<&str>);
    /// A scalar once it has ended; an object or a list, with nothing kept, as it opens. Unless
    /// this returns true, the visitor sees nothing of what is in it, nor its close.
    fn value(&mut self, kind: Kind, text: Option<&str>) -> bool;
    fn close(&mut self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    Syntax,
    TooDeep,
    TooManyItems,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Value,
    ValueOrEnd,
    Key,
    KeyOrEnd,
    Colon,
    AfterValue,
    Text,
    Escape,
    /// With the digits that are left, and the value so far.
    Unicode(u8, u16),
    Number(Digits),
    /// `true`, `false` or `null`, with the place in [`WORDS`] of its next letter.
    Word(Kind, u8),
}

/// What a number has had so far.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Digits {
    Start,
    Sign,
    Zero,
    Whole,
    Point,
    Fraction,
    E,
    ExponentSign,
    Exponent,
    /// A byte that is no longer part of it.
    End,
}

impl Digits {
    fn then(self, byte: u8) -> Result<Self, Invalid> {
        use Digits::{E, End, Exponent, ExponentSign, Fraction, Point, Sign, Start, Whole, Zero};
        Ok(match (self, byte) {
            (Start, b'-') => Sign,
            (Start | Sign, b'0') => Zero,
            (Start | Sign | Whole, b'0'..=b'9') => Whole,
            (Zero | Whole, b'.') => Point,
            (Point | Fraction, b'0'..=b'9') => Fraction,
            (Zero | Whole | Fraction, b'e' | b'E') => E,
            (E, b'+' | b'-') => ExponentSign,
            (E | ExponentSign | Exponent, b'0'..=b'9') => Exponent,
            (Zero | Whole | Fraction | Exponent, _) => End,
            _ => return Err(Invalid::Syntax),
        })
    }
}

#[derive(Default)]
pub struct Reader {
    state: State,
    is_in_key: bool,
    /// The objects and lists that are open.
    open: Vec<Kind>,
    /// How many of them the visitor does not see.
    unseen: usize,
    kept: Vec<u8>,
    /// How much more may be kept, or `None` once something was not.
    room: Option<usize>,
    high_surrogate: Option<u16>,
}

impl Reader {
    /// After an error it must not be fed again.
    pub fn feed(&mut self, mut input: &[u8], visitor: &mut impl Visitor) -> Result<(), Invalid> {
        loop {
            if self.state == State::Text {
                let length = memchr::memchr2(b'"', b'\\', input).unwrap_or(input.len());
                if let Some(least) = input[..length].iter().copied().min() {
                    if least < b' ' {
                        return Err(Invalid::Syntax);
                    }
                    self.keep(&input[..length]);
                    input = &input[length..];
                }
            }
            let Some(&byte) = input.split_off_first() else {
                return Ok(());
            };
            if let State::Number(digits) = self.state
                && digits.then(byte)? == Digits::End
            {
                self.state = self.end_scalar(Kind::Number, visitor);
            }
            self.state = self.step(byte, visitor)?;
        }
    }

    pub fn finish(&mut self, visitor: &mut impl Visitor) -> Result<(), Invalid> {
        // Only a number needs something to follow it.
        self.feed(b" ", visitor)?;
        let is_whole = self.state == State::AfterValue && self.open.is_empty();
        is_whole.then_some(()).ok_or(Invalid::Syntax)
    }

    fn step(&mut self, byte: u8, visitor: &mut impl Visitor) -> Result<State, Invalid> {
        let within = self.open.last().copied();
        Ok(match (self.state, byte) {
            (State::Text, b'"') => self.end_scalar(Kind::Text, visitor),
            (State::Text, b'\\') => State::Escape,
            (State::Escape, b'u') => State::Unicode(4, 0),
            (State::Escape, _) => self.keep_unit(unescape(byte)?.into()),
            (State::Unicode(left, unit), _) => {
                let digit = char::from(byte).to_digit(16).ok_or(Invalid::Syntax)?;
                match (left - 1, unit << 4 | digit as u16) {
                    (0, unit) => self.keep_unit(unit),
                    (left, unit) => State::Unicode(left, unit),
                }
            }
            (State::Number(digits), _) => {
                self.keep(&[byte]);
                State::Number(digits.then(byte)?)
            }
            (State::Word(kind, at), _) if byte == WORDS[usize::from(at)] => {
                self.keep(&[byte]);
                match WORDS[usize::from(at) + 1] {
                    b' ' => self.end_scalar(kind, visitor),
                    _ => State::Word(kind, at + 1),
                }
            }
            (State::Text | State::Word(..), _) => return Err(Invalid::Syntax),
            (state, b' ' | b'\t' | b'\n' | b'\r') => state,
            (State::AfterValue | State::KeyOrEnd, b'}') if within == Some(Kind::Object) => {
                self.close(visitor)
            }
            (State::AfterValue | State::ValueOrEnd, b']') if within == Some(Kind::List) => {
                self.close(visitor)
            }
            (State::AfterValue, b',') if within == Some(Kind::Object) => State::Key,
            (State::AfterValue, b',') if within == Some(Kind::List) => State::Value,
            (State::Colon, b':') => State::Value,
            (State::Key | State::KeyOrEnd, b'"') => self.start(true, byte, visitor)?,
            (State::Value | State::ValueOrEnd, _) => self.start(false, byte, visitor)?,
            _ => return Err(Invalid::Syntax),
        })
    }

    /// At the first byte of a key or a value.
    fn start(
        &mut self,
        is_key: bool,
        byte: u8,
        visitor: &mut impl Visitor,
    ) -> Result<State, Invalid> {
        self.is_in_key = is_key;
        self.room = (self.unseen == 0).then(|| visitor.room(is_key));
        self.kept.clear();
        let state = match byte {
            b'"' => return Ok(State::Text),
            b'{' => return self.open(Kind::Object, visitor).and(Ok(State::KeyOrEnd)),
            b'[' => return self.open(Kind::List, visitor).and(Ok(State::ValueOrEnd)),
            b't' => State::Word(Kind::Boolean, 1),
            b'f' => State::Word(Kind::Boolean, 6),
            b'n' => State::Word(Kind::Null, 12),
            _ => State::Number(Digits::Start.then(byte)?),
        };
        self.keep(&[byte]);
        Ok(state)
    }

    fn open(&mut self, kind: Kind, visitor: &mut impl Visitor) -> Result<(), Invalid> {
        if self.open.len() == MAX_DEPTH {
            return Err(Invalid::TooDeep);
        }
        self.open.push(kind);
        if self.unseen > 0 || !visitor.value(kind, None) {
            self.unseen += 1;
        }
        Ok(())
    }

    fn close(&mut self, visitor: &mut impl Visitor) -> State {
        self.open.pop();
        match self.unseen {
            0 => visitor.close(),
            _ => self.unseen -= 1,
        }
        State::AfterValue
    }

    fn end_scalar(&mut self, kind: Kind, visitor: &mut impl Visitor) -> State {
        self.keep(&[]);
        let text = self.room.map(|_| String::from_utf8_lossy(&self.kept));
        match (self.unseen, self.is_in_key) {
            (0, true) => visitor.key(text.as_deref()),
            (0, false) => _ = visitor.value(kind, text.as_deref()),
            _ => {}
        }
        match self.is_in_key {
            true => State::Colon,
            false => State::AfterValue,
        }
    }

    /// Any bytes, even none, end a surrogate pair that has only its first half.
    fn keep(&mut self, bytes: &[u8]) {
        if self.high_surrogate.take().is_some() {
            self.keep("\u{fffd}".as_bytes());
        }
        self.room = self.room.and_then(|room| room.checked_sub(bytes.len()));
        if self.room.is_some() {
            self.kept.extend_from_slice(bytes);
        }
    }

    fn keep_unit(&mut self, unit: u16) -> State {
        if (0xd800..0xdc00).contains(&unit) {
            self.keep(&[]);
            self.high_surrogate = Some(unit);
            return State::Text;
        }
        for decoded in char::decode_utf16(self.high_surrogate.take().into_iter().chain([unit])) {
            let decoded = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
            self.keep(decoded.encode_utf8(&mut [0; 4]).as_bytes());
        }
        State::Text
    }
}

fn unescape(letter: u8) -> Result<u8, Invalid> {
    Ok(match letter {
        b'"' | b'\\' | b'/' => letter,
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        _ => return Err(Invalid::Syntax),
    })
}
