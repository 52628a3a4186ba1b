//! Memory that a call holds because of its rules, which an agent may have written.

use crate::base::problem::Problem;
use crate::base::shares::{Holder, Lease, Use};

/// Every connection may have this much.
const FREE_BYTES: usize = 4 * 1024;

#[derive(Default)]
pub struct Room(Option<Lease>);

impl Room {
    pub fn fit(&mut self, bytes: usize, holder: Holder) -> Result<(), Problem> {
        let lease = || Lease::empty(Use::Bodies, holder);
        match bytes <= FREE_BYTES || self.0.get_or_insert_with(lease).resize(bytes) {
            true => Ok(()),
            false => Err(Problem::no_room(Use::Bodies)),
        }
    }
}
