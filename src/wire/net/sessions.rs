//! TLS sessions to resume, for as long as every CA that vouched for one is still trusted.

use std::sync::atomic::{AtomicBool, Ordering};

use rustls::NamedGroup;
use rustls::client::{
    ClientSessionMemoryCache, ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue,
};
use rustls::pki_types::ServerName;

/// As many as rustls keeps by default.
const MAX_SESSIONS: usize = 256;

#[derive(Debug)]
pub struct Sessions {
    cache: ClientSessionMemoryCache,
    is_distrusted: AtomicBool,
}

impl Sessions {
    pub fn new() -> Self {
        Self {
            cache: ClientSessionMemoryCache::new(MAX_SESSIONS),
            is_distrusted: AtomicBool::new(false),
        }
    }

    /// A resumed session shows no certificate. Emptying the cache would not do, since a connection
    /// that is still open can bring a new ticket at any time.
    pub fn never_resume_again(&self) {
        self.is_distrusted.store(true, Ordering::Relaxed);
    }

    fn trusted(&self) -> Option<&ClientSessionMemoryCache> {
        (!self.is_distrusted.load(Ordering::Relaxed)).then_some(&self.cache)
    }
}

impl ClientSessionStore for Sessions {
    fn set_kx_hint(&self, name: ServerName<'static>, group: NamedGroup) {
        self.cache.set_kx_hint(name, group);
    }

    fn kx_hint(&self, name: &ServerName<'_>) -> Option<NamedGroup> {
        self.cache.kx_hint(name)
    }

    fn set_tls12_session(&self, name: ServerName<'static>, value: Tls12ClientSessionValue) {
        self.cache.set_tls12_session(name, value);
    }

    fn tls12_session(&self, name: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        self.trusted()?.tls12_session(name)
    }

    fn remove_tls12_session(&self, name: &ServerName<'static>) {
        self.cache.remove_tls12_session(name);
    }

    fn insert_tls13_ticket(&self, name: ServerName<'static>, value: Tls13ClientSessionValue) {
        self.cache.insert_tls13_ticket(name, value);
    }

    fn take_tls13_ticket(&self, name: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        self.trusted()?.take_tls13_ticket(name)
    }
}
