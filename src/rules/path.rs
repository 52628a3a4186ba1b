//! The one spelling of a path that rules are matched against.

use percent_encoding::percent_decode;

/// Under this prefix a dot and a slash name the same procedure.
pub const RPC_PREFIX: &str = "/api/rpc/";

/// Decoded, in lower case and with one slash at its end.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path(Vec<u8>);

impl Path {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_rpc(&self) -> bool {
        self.0.starts_with(RPC_PREFIX.as_bytes())
    }

    /// Anything that two servers might read in two ways is refused, with what it holds.
    pub fn parse(path: &str) -> Result<Self, &'static str> {
        let mut decoded = Vec::with_capacity(path.len() + 1);
        if path.contains('%') {
            decoded.extend(percent_decode(path.as_bytes()));
            let separators = |path: &[u8]| path.iter().filter(|byte| b"/.".contains(byte)).count();
            if separators(&decoded) != separators(path.as_bytes()) {
                return Err("an encoded slash or dot");
            }
        } else {
            decoded.extend_from_slice(path.as_bytes());
        }
        decoded.make_ascii_lowercase();

        let is_rpc = decoded.starts_with(RPC_PREFIX.as_bytes());
        for byte in &mut decoded {
            match byte {
                b'a'..=b'z' | b'/' => {}
                b'.' if is_rpc => *byte = b'/',
                b'%' => return Err("a `%` that is stray or encoded twice"),
                b';' => return Err("a semicolon"),
                b'\\' => return Err("a backslash"),
                b'?' | b'#' => return Err("an encoded `?` or `#`"),
                ..b' ' | 0x7f => return Err("a control character"),
                // A server may trim a space, or fold a letter such as `ſ` into ASCII.
                b' ' | 0x80.. if is_rpc => return Err("a space or a character outside ASCII"),
                _ => {}
            }
        }

        if decoded.ends_with(b"/") {
            decoded.pop();
        }
        for segment in decoded.split(|byte| *byte == b'/').skip(1) {
            match segment {
                b"" | b"." | b".." => return Err("`//`, or a segment of dots"),
                b"__batch__" => return Err("an oRPC batch"),
                _ => {}
            }
        }
        decoded.push(b'/');
        Ok(Self(decoded))
    }
}
