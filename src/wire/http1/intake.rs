//! How much the kernel may receive ahead on a connection: little, unless a lease covers more.

use std::mem::MaybeUninit;

use rustix::io::ioctl_fionread;
use socket2::SockRef;

use crate::base::shares::{Holder, Lease, Use};
use crate::wire::net::{SMALL_BUFFER, Socket, set_receive_buffer};

/// What Linux starts with, in a buffer that it tunes itself.
const USUAL_BUFFER: usize = 128 * 1024;
/// What a fixed one is raised to for a transfer.
const LARGE_BUFFER: usize = 256 * 1024;
const REVIEW_EVERY: usize = 64 * 1024;
/// What it is lowered to afterwards. With less, a peer on loopback that has seen a large window
/// waits for a timer before each packet.
const RESTING_BUFFER: usize = 96 * 1024;

pub struct Intake {
    /// The size that the kernel has tuned it to. Only such a buffer grows to suit a distant
    /// download, since `net.core.rmem_max` caps a fixed one. Once fixed, it stays so.
    tuned: Option<usize>,
    lease: Lease,
    /// Since the last review.
    received: usize,
}

impl Intake {
    pub fn fixed() -> Self {
        Self {
            tuned: None,
            lease: Lease::empty(Use::Sockets, Holder::UNKNOWN),
            received: 0,
        }
    }

    pub fn tuned() -> Self {
        Self {
            tuned: Some(USUAL_BUFFER),
            ..Self::fixed()
        }
    }

    /// Whether it suits a call of `holder`: a tuned one if that can pay for it, and else a fixed one.
    pub fn lend_to(&mut self, holder: Holder) -> bool {
        // Only one that has been raised keeps a lease between calls.
        if !self.lease.is_empty() {
            return false;
        }
        self.lease = Lease::empty(Use::Sockets, holder);
        match self.tuned {
            Some(size) => self.lease.resize(size),
            None => Lease::take(Use::Sockets, holder, USUAL_BUFFER).is_none(),
        }
    }

    /// For each piece of a body.
    pub fn note(&mut self, bytes: usize, socket: &Socket, payer: impl FnOnce() -> Option<Holder>) {
        self.received += bytes;
        let Some(tcp) = socket.tcp().filter(|_| self.received >= REVIEW_EVERY) else {
            return;
        };
        self.received = 0;
        if self.tuned.is_some() {
            let size = SockRef::from(tcp).recv_buffer_size().ok();
            self.tuned = size.filter(|size| self.lease.resize(*size));
            if self.tuned.is_none() {
                set_receive_buffer(tcp, self.lease.amount());
            }
        } else {
            self.widen(socket, payer());
        }
    }

    /// Raises a fixed buffer, if the budget has room. With no `payer`, it is whom it was lent to.
    pub fn widen(&mut self, socket: &Socket, payer: Option<Holder>) {
        if self.lease.amount() < USUAL_BUFFER
            && let Some(tcp) = socket.tcp()
            && let payer = payer.unwrap_or(self.lease.holder())
            && payer != Holder::UNKNOWN
            && let Some(lease) = Lease::take(Use::Sockets, payer, LARGE_BUFFER)
        {
            self.lease = lease;
            set_receive_buffer(tcp, LARGE_BUFFER);
            // Only a read makes the kernel tell the peer.
            _ = SockRef::from(tcp).peek(&mut [MaybeUninit::uninit()]);
        }
    }

    pub fn end_call(&mut self, socket: &Socket) {
        self.received = 0;
        if self.tuned.is_some() {
            self.lease.release();
        } else if let Some(tcp) = socket.tcp().filter(|_| self.lease.amount() >= USUAL_BUFFER) {
            set_receive_buffer(tcp, RESTING_BUFFER);
            // What has arrived behind the call stays, however small the buffer is made.
            if ioctl_fionread(tcp).is_ok_and(|unread| unread == 0) {
                self.lease.shrink_to(RESTING_BUFFER - SMALL_BUFFER);
            }
        }
    }
}
