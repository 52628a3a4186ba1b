//! All that differs between Linux and macOS. No other module asks which one it is on.

use std::io;

use prometheus::core::Collector;
use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use socket2::SockRef;

/// macOS's `OPEN_MAX`. Its hard limit is "unlimited", which some versions refuse as a soft one.
pub const DESCRIPTORS_IF_UNLIMITED: u64 = 10_240;
/// A socket's buffer is so many times the size that was asked for.
pub const BUFFER_FACTOR: usize = if cfg!(target_os = "linux") { 2 } else { 1 };

/// Unlike a small buffer, this leaves room for all that is on its way to a distant peer. Not every
/// sandboxed kernel has the setting.
pub fn limit_unsent(socket: SockRef<'_>, bytes: u32) {
    _ = cfg_select! {
        target_os = "linux" => socket.set_tcp_notsent_lowat(bytes),
        _ => (socket, bytes),
    };
}

/// Before `exec` starts its command.
pub fn prepare_for_command() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        // Our allocator turned huge pages off, which the command would inherit. Not every sandboxed
        // kernel has the setting.
        _ = rustix::thread::disable_transparent_huge_pages(false);
        // Closes this process's environment and memory to the command, which has the same user id.
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    }
    Ok(())
}

/// From `/proc`, since asking `sigaction` takes unsafe code.
#[cfg(target_os = "linux")]
pub fn is_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
}

/// A child inherits an ignored signal, so a shell that sends it to itself lives only then.
#[cfg(not(target_os = "linux"))]
pub fn is_ignored(signal: Signal) -> bool {
    std::process::Command::new("/bin/sh")
        .args(["-c", &format!("kill -{} $$", signal.as_raw())])
        .env_clear()
        .stdin(std::process::Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

pub fn process_metrics() -> Option<Box<dyn Collector>> {
    cfg_select! {
        target_os = "linux" => Some(Box::new(prometheus::process_collector::ProcessCollector::for_self())),
        _ => None,
    }
}

/// None of the files that `openssl_probe` knows is on a Mac.
pub fn keychain_roots() -> Vec<CertificateDer<'static>> {
    match cfg!(target_os = "linux") {
        true => Vec::new(),
        false => rustls_native_certs::load_native_certs().certs,
    }
}
