//! The input is a chunked body, and whatever follows it on the connection.

use bytes::BytesMut;

use crate::wire::http1::{Body, Broken, Chunk};

/// Below the limits on extensions and trailers, which the grammar does not have.
const MAX_BYTES: usize = 8 * 1024;

/// The data, and what follows the body.
type Decoded = (Vec<u8>, Vec<u8>);

pub fn check(sent: &[u8]) {
    let sent = &sent[..sent.len().min(MAX_BYTES)];
    let whole = decode(sent, usize::MAX);
    for piece in [1, 2 + sent.len() % 17] {
        assert_eq!(decode(sent, piece), whole, "in pieces of {piece}");
    }
    assert_eq!(whole.ok().flatten(), by_the_grammar(sent));
}

/// `None` if the body has not ended.
fn decode(sent: &[u8], piece: usize) -> Result<Option<Decoded>, Broken> {
    let mut body = Body::Chunked(Chunk::Size(None));
    let (mut data, mut received) = (Vec::new(), BytesMut::new());
    for piece in sent.chunks(piece) {
        received.extend_from_slice(piece);
        data.extend_from_slice(&body.take(&mut received)?);
    }
    Ok(body.has_ended().then(|| (data, received.into())))
}

/// RFC 9112's, a line at a time, with any text for an extension or a trailer.
fn by_the_grammar(mut rest: &[u8]) -> Option<Decoded> {
    let mut data = Vec::new();
    loop {
        let line = next_line(&mut rest)?;
        let digits = line.split(|byte| *byte == b';').next()?.trim_ascii_end();
        let digits = Some(digits).filter(|digits| digits.iter().all(u8::is_ascii_hexdigit))?;
        let size = usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
        if size == 0 {
            while !next_line(&mut rest)?.is_empty() {}
            return Some((data, rest.to_vec()));
        }
        data.extend_from_slice(rest.split_off(..size)?);
        rest = rest.strip_prefix(b"\r\n")?;
    }
}

fn next_line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = (rest.iter()).position(|byte| *byte < b' ' && *byte != b'\t')?;
    let line = rest.split_off(..end)?;
    *rest = rest.strip_prefix(b"\r\n")?;
    Some(line)
}
