//! All that differs between Linux and macOS. No other module asks which one it is on.

pub use system::{
    BUFFER_FACTOR, is_ignored, keychain_roots, limit_unsent, prepare_for_command, process_metrics,
};

/// macOS's `OPEN_MAX`. Its hard limit is "unlimited", which some versions refuse as a soft one.
pub const DESCRIPTORS_IF_UNLIMITED: u64 = 10_240;

#[cfg(target_os = "linux")]
mod system {
    use std::io;

    use prometheus::core::Collector;
    use prometheus::process_collector::ProcessCollector;
    use rustix::process::{DumpableBehavior, Signal, set_dumpable_behavior};
    use rustls::pki_types::CertificateDer;
    use socket2::SockRef;

    /// A socket's buffer is so many times the size that was asked for.
    pub const BUFFER_FACTOR: usize = 2;

    /// Unlike a small buffer, this leaves room for all that is on its way to a distant peer.
    pub fn limit_unsent(socket: SockRef<'_>, bytes: u32) {
        // Not every sandboxed kernel has the setting.
        _ = socket.set_tcp_notsent_lowat(bytes);
    }

    /// Before `exec` starts its command.
    pub fn prepare_for_command() -> io::Result<()> {
        // Our allocator turned huge pages off, which the command would inherit. Not every sandboxed
        // kernel has the setting.
        _ = rustix::thread::disable_transparent_huge_pages(false);
        // Closes this process's environment and memory to the command, which has the same user id.
        Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
    }

    /// From `/proc`, since asking `sigaction` takes unsafe code.
    pub fn is_ignored(signal: Signal) -> bool {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
    }

    pub fn process_metrics() -> Option<Box<dyn Collector>> {
        Some(Box::new(ProcessCollector::for_self()))
    }

    pub fn keychain_roots() -> Vec<CertificateDer<'static>> {
        Vec::new()
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;
    use std::process::{Command, Stdio};

    use prometheus::core::Collector;
    use rustix::process::Signal;
    use rustls::pki_types::CertificateDer;
    use socket2::SockRef;

    pub const BUFFER_FACTOR: usize = 1;

    /// `socket2` has the setting for Linux only.
    pub fn limit_unsent(_: SockRef<'_>, _: u32) {}

    pub fn prepare_for_command() -> io::Result<()> {
        Ok(())
    }

    /// A child inherits an ignored signal, so a shell that sends it to itself lives only then.
    pub fn is_ignored(signal: Signal) -> bool {
        Command::new("/bin/sh")
            .args(["-c", &format!("kill -{} $$", signal.as_raw())])
            .env_clear()
            .stdin(Stdio::null())
            .status()
            .is_ok_and(|status| status.success())
    }

    pub fn process_metrics() -> Option<Box<dyn Collector>> {
        None
    }

    /// None of the files that `openssl_probe` knows is on a Mac.
    pub fn keychain_roots() -> Vec<CertificateDer<'static>> {
        rustls_native_certs::load_native_certs().certs
    }
}
