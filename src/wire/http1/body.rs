//! Finds a body's bytes and its end in what a peer sends.
//!
//! Pingora's reader would do, but it keeps 64 KiB for as long as a call lasts, in each direction:
//! all of a sidecar's memory at 1,024 connections. This one keeps nothing between two reads.

use bytes::BytesMut;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};

use super::Broken;
use super::fields::items;

/// For a chunk's extensions, and for all trailers together. Both are dropped.
const MAX_EXTENSION_BYTES: u32 = 8 * 1024;
const MAX_TRAILER_BYTES: u32 = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// With the bytes that are left. None are left of a body that has ended.
    Sized(u64),
    Chunked(Chunk),
    UntilClose,
}

/// What comes next in a chunked body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunk {
    /// With the size so far.
    Size(Option<u64>),
    /// With the size, and the bytes that the rest of its line has had.
    AfterSize(u64, u32),
    Extension(u64, u32),
    SizeLineFeed(u64),
    Data(u64),
    DataReturn,
    DataLineFeed,
    /// With the bytes that the trailers have had, and whether this line has had any.
    Trailer(u32, bool),
    TrailerLineFeed(u32, bool),
}

impl Body {
    pub const ENDED: Self = Self::Sized(0);

    /// `None` if the head says nothing of it. Pingora has refused lengths that are in doubt.
    pub fn framed_by(headers: &HeaderMap) -> Option<Self> {
        if let Some(codings) = headers.get_all(TRANSFER_ENCODING).iter().next_back() {
            let is_chunked = items(codings).last()?.eq_ignore_ascii_case(b"chunked");
            return is_chunked.then_some(Self::Chunked(Chunk::Size(None)));
        }
        let length = items(headers.get(CONTENT_LENGTH)?).next()?;
        str::from_utf8(length).ok()?.parse().ok().map(Self::Sized)
    }

    pub fn has_ended(self) -> bool {
        self == Self::ENDED
    }

    /// Takes from `received` all that belongs to the body, and returns it without its framing.
    pub fn take(&mut self, received: &mut BytesMut) -> Result<BytesMut, Broken> {
        let (mut read, mut kept) = (0, 0);
        while read < received.len() && !self.has_ended() {
            let at_hand = received.len() - read;
            let data = match self {
                Self::UntilClose => at_hand,
                Self::Sized(left) | Self::Chunked(Chunk::Data(left)) => {
                    let data = (*left).min(at_hand as u64);
                    *left -= data;
                    data as usize
                }
                Self::Chunked(chunk) => {
                    *self = chunk
                        .then(received[read])?
                        .map_or(Self::ENDED, Self::Chunked);
                    read += 1;
                    continue;
                }
            };
            if kept < read {
                received.copy_within(read..read + data, kept);
            }
            (read, kept) = (read + data, kept + data);
            if *self == Self::Chunked(Chunk::Data(0)) {
                *self = Self::Chunked(Chunk::DataReturn);
            }
        }
        let mut data = match read == received.len() {
            true => std::mem::take(received),
            false => received.split_to(read),
        };
        data.truncate(kept);
        Ok(data)
    }
}

impl Chunk {
    /// `None` after the body's last byte. Only CR LF ends a line.
    fn then(self, byte: u8) -> Result<Option<Self>, Broken> {
        use Chunk::*;
        let digit = char::from(byte).to_digit(16).map(u64::from);
        Ok(Some(match (self, byte, digit) {
            (Size(size), _, Some(digit)) => Size(Some(
                size.unwrap_or(0).checked_mul(16).ok_or(Broken)? + digit,
            )),
            (Size(Some(size)), ..) => return AfterSize(size, 0).then(byte),
            (AfterSize(size, _) | Extension(size, _), b'\r', _) => SizeLineFeed(size),
            (AfterSize(_, MAX_EXTENSION_BYTES) | Extension(_, MAX_EXTENSION_BYTES), ..) => {
                return Err(Broken);
            }
            (AfterSize(size, length), b' ' | b'\t', _) => AfterSize(size, length + 1),
            (AfterSize(size, length), b';', _) => Extension(size, length + 1),
            (Extension(size, length), b'\t' | b' '.., _) => Extension(size, length + 1),
            (SizeLineFeed(0), b'\n', _) => Trailer(0, false),
            (SizeLineFeed(size), b'\n', _) => Data(size),
            (DataReturn, b'\r', _) => DataLineFeed,
            (DataLineFeed, b'\n', _) => Size(None),
            (Trailer(length, has_text), b'\r', _) => TrailerLineFeed(length, has_text),
            (Trailer(length @ ..MAX_TRAILER_BYTES, _), b'\t' | b' '.., _) => {
                Trailer(length + 1, true)
            }
            (TrailerLineFeed(length, true), b'\n', _) => Trailer(length, false),
            (TrailerLineFeed(_, false), b'\n', _) => return Ok(None),
            _ => return Err(Broken),
        }))
    }
}

#[cfg(test)]
mod tests {
    use pingora::protocols::http::v1::server::HttpSession;
    use proptest::collection::vec;
    use proptest::prelude::any;

    use super::*;

    /// The body and what follows it, or `None` if it is malformed or has not ended.
    fn ours(sent: &[u8], piece: usize) -> Option<(Vec<u8>, Vec<u8>)> {
        let mut body = Body::Chunked(Chunk::Size(None));
        let (mut data, mut received) = (Vec::new(), BytesMut::new());
        for piece in sent.chunks(piece) {
            received.extend(piece);
            data.extend(body.take(&mut received).ok()?);
        }
        body.has_ended().then(|| (data, received.into()))
    }

    fn pingoras(sent: &[u8]) -> Option<Vec<u8>> {
        let head = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
        let mut session = HttpSession::new(Box::new(std::io::Cursor::new([head, sent].concat())));
        session.set_read_timeout(None);
        let read = async {
            session.read_request().await.ok()?;
            let mut data = Vec::new();
            while let Some(piece) = session.read_body_bytes().await.ok()? {
                data.extend(piece);
            }
            Some(data)
        };
        futures_util::FutureExt::now_or_never(read)?
    }

    #[test]
    fn any_chunks_give_their_data_and_damaged_ones_nothing_that_pingora_would_not() {
        let chunks = vec(
            ("[a\r\n0]{1,20}", "0{0,2}", "( ?;[a-z]{1,3}(=\"b\")?)?"),
            0..4,
        );
        let damage = vec((any::<usize>(), 0..2usize, "[\r\n0-9a; x-]{0,2}"), 8);
        let inputs = (chunks, "(A: b\r\n){0,2}", 1..30usize, damage);
        crate::base::testing::check(inputs, |(chunks, trailers, piece, damage)| {
            let (mut sent, mut data) = (String::new(), String::new());
            for (text, zeros, extension) in chunks {
                sent += &format!("{zeros}{:X}{extension}\r\n{text}\r\n", text.len());
                data += &text;
            }
            sent += &format!("0\r\n{trailers}\r\nGET /next");
            assert_eq!(
                ours(sent.as_bytes(), piece),
                Some((data.into(), "GET /next".into()))
            );
            for (at, cut, patch) in damage {
                let (mut damaged, at) = (sent.clone(), at % (sent.len() - 1));
                damaged.replace_range(at..at + cut, &patch);
                if let Some((data, _)) = ours(damaged.as_bytes(), piece) {
                    assert_eq!(pingoras(damaged.as_bytes()), Some(data), "{damaged:?}");
                }
            }
        });
    }

    #[test]
    fn framing_that_never_ends_or_overflows_is_refused() {
        for start in ["1;", "1 ", "0\r\nA: ", "1"] {
            let filler = if start == "1" { "0" } else { " " }.repeat(70 * 1024);
            let mut received = BytesMut::from(format!("{start}{filler}").as_bytes());
            assert_eq!(
                Body::Chunked(Chunk::Size(None)).take(&mut received),
                Err(Broken)
            );
        }
    }
}
