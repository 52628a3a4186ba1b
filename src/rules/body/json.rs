//! A strict reader of JSON that takes its input in pieces, and keeps only the text it is asked for.
//!
//! It accepts what JavaScript's `JSON.parse` does, half a surrogate pair included.

pub const MAX_DEPTH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Object,
    List,
    Text,
    Number,
    Boolean,
    Null,
}

/// What was kept of a key or a scalar: a text as decoded, anything else as written.
#[derive(Clone, Copy)]
pub struct Kept<'a> {
    pub bytes: &'a [u8],
    pub is_whole: bool,
}

pub trait Visitor {
    /// How many bytes to keep of the key or scalar that starts now.
    fn room(&self, is_key: bool) -> usize;
    fn key(&mut self, key: Kept<'_>);
    /// A scalar once it has ended; an object or a list, with nothing kept, as it opens. Unless
    /// this returns true, the visitor sees nothing of what is in it, nor its close.
    fn value(&mut self, kind: Kind, text: Kept<'_>) -> bool;
    fn close(&mut self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    Syntax,
    TooDeep,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Key,
    KeyOrEnd,
    InKey,
    Colon,
    Value,
    ValueOrEnd,
    InText,
    InNumber,
    /// `true`, `false` or `null`.
    InWord,
    AfterValue,
}

#[derive(Clone, Copy)]
enum Escape {
    Begun,
    /// With the digits that are left, and the value so far.
    Unicode(u8, u16),
}

/// What a number has had so far.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Digits {
    Sign,
    Zero,
    Whole,
    Point,
    Fraction,
    E,
    ExponentSign,
    Exponent,
}

impl Digits {
    fn then(self, byte: u8) -> Option<Self> {
        use Digits::{E, Exponent, ExponentSign, Fraction, Point, Sign, Whole, Zero};
        Some(match (self, byte) {
            (Sign, b'0') => Zero,
            (Sign | Whole, b'0'..=b'9') => Whole,
            (Zero | Whole, b'.') => Point,
            (Point | Fraction, b'0'..=b'9') => Fraction,
            (Zero | Whole | Fraction, b'e' | b'E') => E,
            (E, b'+' | b'-') => ExponentSign,
            (E | ExponentSign | Exponent, b'0'..=b'9') => Exponent,
            _ => return None,
        })
    }

    fn may_end(self) -> bool {
        matches!(
            self,
            Self::Zero | Self::Whole | Self::Fraction | Self::Exponent
        )
    }
}

pub struct Reader {
    state: State,
    escape: Option<Escape>,
    digits: Digits,
    /// With the letters that are left.
    word: (Kind, &'static [u8]),
    /// A bit for each open container: 1 for an object.
    objects: [u64; MAX_DEPTH / 64],
    depth: usize,
    /// How many of the open containers the visitor does not see.
    unseen: usize,
    kept: Vec<u8>,
    room: usize,
    is_whole: bool,
    high_surrogate: Option<u16>,
}

impl Reader {
    pub fn new() -> Self {
        Self {
            state: State::Value,
            escape: None,
            digits: Digits::Sign,
            word: (Kind::Null, b""),
            objects: [0; _],
            depth: 0,
            unseen: 0,
            kept: Vec::with_capacity(64),
            room: 0,
            is_whole: true,
            high_surrogate: None,
        }
    }

    /// After an error it must not be fed again.
    pub fn feed(&mut self, mut input: &[u8], visitor: &mut impl Visitor) -> Result<(), Invalid> {
        let input = &mut input;
        // In the order of an object's member. One `match` would cost a jump that can't be predicted.
        while !input.is_empty() {
            if matches!(self.state, State::Key | State::KeyOrEnd)
                && let Some(byte) = next_token(input)
            {
                self.state = self.start_key(byte, visitor)?;
            }
            if self.state == State::InKey && self.read_text(input)? {
                if self.unseen == 0 {
                    visitor.key(self.kept());
                }
                self.state = State::Colon;
            }
            if self.state == State::Colon
                && let Some(byte) = next_token(input)
            {
                self.state = (byte == b':')
                    .then_some(State::Value)
                    .ok_or(Invalid::Syntax)?;
            }
            if matches!(self.state, State::Value | State::ValueOrEnd)
                && let Some(byte) = next_token(input)
            {
                self.state = self.start_value(byte, visitor)?;
            }
            if self.state == State::InText && self.read_text(input)? {
                self.end_scalar(Kind::Text, visitor);
            }
            if self.state == State::InNumber && self.read_number(input)? {
                self.end_scalar(Kind::Number, visitor);
            }
            if self.state == State::InWord && self.read_word(input)? {
                self.end_scalar(self.word.0, visitor);
            }
            if self.state == State::AfterValue
                && let Some(byte) = next_token(input)
            {
                self.state = self.go_on(byte, visitor)?;
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, visitor: &mut impl Visitor) -> Result<(), Invalid> {
        // Only a number needs something to follow it.
        self.feed(b" ", visitor)?;
        match (self.state, self.depth) {
            (State::AfterValue, 0) => Ok(()),
            _ => Err(Invalid::Syntax),
        }
    }

    /// This and the next two say whether it has ended.
    #[inline(always)]
    fn read_text(&mut self, input: &mut &[u8]) -> Result<bool, Invalid> {
        loop {
            if self.escape.is_some() {
                self.read_escape(input)?;
            }
            let plain;
            (plain, *input) = input.split_at(plain_length(input));
            if !plain.is_empty() {
                self.keep(plain);
            }
            match input.split_off_first() {
                None => return Ok(false),
                Some(b'"') => return Ok(true),
                Some(b'\\') => self.escape = Some(Escape::Begun),
                Some(_) => return Err(Invalid::Syntax),
            }
        }
    }

    fn read_number(&mut self, input: &mut &[u8]) -> Result<bool, Invalid> {
        let whole = *input;
        while let Some(digits) = input.first().and_then(|byte| self.digits.then(*byte)) {
            (self.digits, *input) = (digits, &input[1..]);
        }
        self.keep(&whole[..whole.len() - input.len()]);
        match input.is_empty() || self.digits.may_end() {
            true => Ok(!input.is_empty()),
            false => Err(Invalid::Syntax),
        }
    }

    fn read_word(&mut self, input: &mut &[u8]) -> Result<bool, Invalid> {
        while let Some(letter) = self.word.1.first() {
            match input.split_off_first() {
                None => return Ok(false),
                Some(byte) if byte == letter => self.keep(&[*byte]),
                Some(_) => return Err(Invalid::Syntax),
            }
            self.word.1 = &self.word.1[1..];
        }
        Ok(true)
    }

    fn read_escape(&mut self, input: &mut &[u8]) -> Result<(), Invalid> {
        while let Some(escape) = self.escape
            && let Some(&byte) = input.split_off_first()
        {
            self.escape = None;
            match escape {
                Escape::Begun if byte == b'u' => self.escape = Some(Escape::Unicode(4, 0)),
                Escape::Begun => self.keep(&[unescape(byte)?]),
                Escape::Unicode(left, unit) => {
                    let digit = char::from(byte).to_digit(16).ok_or(Invalid::Syntax)?;
                    match (left - 1, unit << 4 | digit as u16) {
                        (0, unit) => self.keep_unit(unit),
                        (left, unit) => self.escape = Some(Escape::Unicode(left, unit)),
                    }
                }
            }
        }
        Ok(())
    }

    fn start_key(&mut self, byte: u8, visitor: &mut impl Visitor) -> Result<State, Invalid> {
        self.start_keeping(true, visitor);
        match byte {
            b'"' => Ok(State::InKey),
            b'}' if self.state == State::KeyOrEnd => Ok(self.close(visitor)),
            _ => Err(Invalid::Syntax),
        }
    }

    fn start_value(&mut self, byte: u8, visitor: &mut impl Visitor) -> Result<State, Invalid> {
        const WORDS: [(Kind, &[u8]); 3] = [
            (Kind::Boolean, b"true"),
            (Kind::Boolean, b"false"),
            (Kind::Null, b"null"),
        ];
        self.start_keeping(false, visitor);
        let state = match byte {
            b'"' => return Ok(State::InText),
            b'{' => return self.open(Kind::Object, visitor).and(Ok(State::KeyOrEnd)),
            b'[' => return self.open(Kind::List, visitor).and(Ok(State::ValueOrEnd)),
            b']' if self.state == State::ValueOrEnd => return Ok(self.close(visitor)),
            ..b'a' => {
                self.digits = Digits::Sign;
                if byte != b'-' {
                    self.digits = Digits::Sign.then(byte).ok_or(Invalid::Syntax)?;
                }
                State::InNumber
            }
            _ => {
                let word = WORDS.iter().find(|(_, word)| word[0] == byte);
                self.word = word
                    .map(|(kind, word)| (*kind, &word[1..]))
                    .ok_or(Invalid::Syntax)?;
                State::InWord
            }
        };
        self.keep(&[byte]);
        Ok(state)
    }

    /// After a value.
    fn go_on(&mut self, byte: u8, visitor: &mut impl Visitor) -> Result<State, Invalid> {
        let innermost = self.depth.checked_sub(1).ok_or(Invalid::Syntax)?;
        let is_in_object = self.objects[innermost / 64] >> (innermost % 64) & 1 == 1;
        match (is_in_object, byte) {
            (true, b',') => Ok(State::Key),
            (false, b',') => Ok(State::Value),
            (true, b'}') | (false, b']') => Ok(self.close(visitor)),
            _ => Err(Invalid::Syntax),
        }
    }

    fn open(&mut self, kind: Kind, visitor: &mut impl Visitor) -> Result<(), Invalid> {
        let bits = self
            .objects
            .get_mut(self.depth / 64)
            .ok_or(Invalid::TooDeep)?;
        let bit = 1 << (self.depth % 64);
        *bits = if kind == Kind::Object {
            *bits | bit
        } else {
            *bits & !bit
        };
        self.depth += 1;
        if self.unseen > 0 || !visitor.value(kind, self.kept()) {
            self.unseen += 1;
        }
        Ok(())
    }

    fn close(&mut self, visitor: &mut impl Visitor) -> State {
        self.depth -= 1;
        match self.unseen {
            0 => visitor.close(),
            _ => self.unseen -= 1,
        }
        State::AfterValue
    }

    fn end_scalar(&mut self, kind: Kind, visitor: &mut impl Visitor) {
        if self.unseen == 0 {
            visitor.value(kind, self.kept());
        }
        self.state = State::AfterValue;
    }

    fn start_keeping(&mut self, is_key: bool, visitor: &impl Visitor) {
        self.is_whole = self.unseen == 0;
        if self.is_whole {
            self.kept.clear();
            (self.room, self.high_surrogate) = (visitor.room(is_key), None);
        }
    }

    fn kept(&mut self) -> Kept<'_> {
        if self.high_surrogate.is_some() {
            self.keep(&[]);
        }
        Kept {
            bytes: &self.kept,
            is_whole: self.is_whole,
        }
    }

    #[inline(always)]
    fn keep(&mut self, bytes: &[u8]) {
        if self.is_whole {
            self.append(bytes);
        }
    }

    fn append(&mut self, bytes: &[u8]) {
        if self.high_surrogate.take().is_some() {
            self.keep_char(char::REPLACEMENT_CHARACTER);
        }
        self.is_whole &= self.kept.len() + bytes.len() <= self.room;
        if self.is_whole {
            self.kept.extend_from_slice(bytes);
        }
    }

    fn keep_unit(&mut self, unit: u16) {
        if (0xd800..0xdc00).contains(&unit) {
            self.keep(&[]);
            self.high_surrogate = Some(unit);
        } else {
            for decoded in char::decode_utf16(self.high_surrogate.take().into_iter().chain([unit]))
            {
                self.keep_char(decoded.unwrap_or(char::REPLACEMENT_CHARACTER));
            }
        }
    }

    fn keep_char(&mut self, c: char) {
        self.keep(c.encode_utf8(&mut [0; 4]).as_bytes());
    }
}

/// The next byte that is no space.
fn next_token(input: &mut &[u8]) -> Option<u8> {
    loop {
        let byte = *input.split_off_first()?;
        if byte > b' ' || !b" \t\n\r".contains(&byte) {
            return Some(byte);
        }
    }
}

/// Up to the next quote, backslash or control character. It looks at eight bytes at a time.
fn plain_length(text: &[u8]) -> usize {
    let each = |byte: u8| u64::from_le_bytes([byte; 8]);
    let (words, rest) = text.as_chunks();
    for (index, word) in words
        .iter()
        .map(|word| u64::from_le_bytes(*word))
        .enumerate()
    {
        // An ASCII byte borrows, and so gets its top bit, only if it is below what is taken from it.
        let borrows = word.wrapping_sub(each(b' '))
            | (word ^ each(b'"')).wrapping_sub(each(1))
            | (word ^ each(b'\\')).wrapping_sub(each(1));
        let found = borrows & !word & each(0x80);
        if found != 0 {
            return 8 * index + found.trailing_zeros() as usize / 8;
        }
    }
    let is_plain = |byte: &&u8| !matches!(byte, ..b' ' | b'"' | b'\\');
    8 * words.len() + rest.iter().take_while(is_plain).count()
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
