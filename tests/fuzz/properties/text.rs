//! The input is someone else's words.

use super::leaks::{assert_fit_to_print, assert_no_credential, with_credentials};
use crate::base::secret::mask;
use crate::base::text::{bounded, printable, quote};

pub fn check(bytes: &[u8]) {
    let text = &with_credentials(bytes);
    assert_no_credential(&mask(text));
    for shown in [printable(text), quote(text)] {
        assert_fit_to_print(&shown);
        assert!(shown.len() <= 530, "{} bytes", shown.len());
    }
    assert!(bounded(text).len() <= 274);
    assert_ne!(bounded(&format!("{text}a")), bounded(text));
}
