//! Undoes a `Content-Encoding`, within a limit on what comes out.

use std::io::{self, Read};

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

/// 8 MiB, the most that HTTP lets a sender of zstd assume.
const MAX_ZSTD_WINDOW_BITS: u32 = 23;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
    Unknown,
}

impl Encoding {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut named = headers.get_all(CONTENT_ENCODING).iter();
        match (named.next(), named.next()) {
            (None, _) => Self::Identity,
            (Some(name), None) => match &*name.as_bytes().trim_ascii().to_ascii_lowercase() {
                b"identity" => Self::Identity,
                b"gzip" | b"x-gzip" => Self::Gzip,
                b"deflate" => Self::Deflate,
                b"br" => Self::Brotli,
                b"zstd" => Self::Zstd,
                _ => Self::Unknown,
            },
            (Some(_), Some(_)) => Self::Unknown,
        }
    }

    /// Whether the decoder would fill more than brotli's usual 4 MiB before it gives a byte.
    pub fn has_outsize_window(self, body: &[u8]) -> bool {
        self == Self::Brotli && matches!(body.first().map(|bits| bits & 0x0f), Some(0x0d | 0x0f))
    }

    /// Gives `take` the decoded body in pieces. More than `limit` bytes are an error.
    pub fn decode(self, body: &[u8], limit: usize, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let mut piece = vec![0; 8 * 1024];
        let mut decoder: Box<dyn Read> = match self {
            Self::Identity => Box::new(body),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
            // Some servers leave out the zlib header that the name calls for.
            Self::Deflate if body.first().is_some_and(|method| method & 0x0f == 8) => {
                Box::new(flate2::bufread::ZlibDecoder::new(body))
            }
            Self::Deflate => Box::new(flate2::bufread::DeflateDecoder::new(body)),
            // This first byte asks for a window of up to a gigabyte, which is not HTTP's brotli.
            Self::Brotli if body.first() == Some(&0x11) => {
                return Err(io::ErrorKind::Unsupported.into());
            }
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(body, piece.len())),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(body)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_BITS)?;
                Box::new(decoder)
            }
            Self::Unknown => return Err(io::ErrorKind::Unsupported.into()),
        };
        let mut left = limit;
        loop {
            let count = decoder.read(&mut piece)?;
            if count == 0 {
                return Ok(());
            }
            left = left.checked_sub(count).ok_or(io::ErrorKind::FileTooLarge)?;
            take(&piece[..count]);
        }
    }
}
