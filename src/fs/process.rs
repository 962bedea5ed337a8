//! Detaches a background process from the command that started it, and tells when a daemon has died.
//!
//! A thread that sends the kernel a notification may wait there for a request that nobody will answer any more, and no
//! signal ends that wait. So a killed daemon can keep its descriptors, and keep its parent waiting, until its successor
//! has begun. Neither its exit status nor the closing of its sockets is therefore a timely sign of its death.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// The name of every thread that can be stuck in the kernel in this way. Such threads write nothing to disk.
pub(crate) const NOTIFIER: &str = "notify";

/// Closes each of this thread's descriptors for which `keeps` is false.
///
/// # Safety
/// Nothing that uses this thread's table of descriptors may own one of them.
unsafe fn close_all(keeps: impl Fn(RawFd) -> bool) {
    let entries = std::fs::read_dir("/proc/thread-self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // The list also has the descriptor by which it was read, and that one is closed already.
    let is_open = |descriptor: &RawFd| Path::new(&format!("/proc/thread-self/fd/{descriptor}")).is_symlink();
    for descriptor in open.into_iter().filter(|&descriptor| !keeps(descriptor)).filter(is_open) {
        // SAFETY: it is open, and the caller has promised that it has no owner.
        unsafe { rustix::io::close(descriptor) };
    }
}

/// Leaves the terminal, the working folder and every inherited descriptor behind, so that whoever
/// waits for the starting command's pipes does not wait for us. Call it before opening anything.
pub(crate) fn detach_from_parent() {
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    // A process that was started as `/proc/self/exe` would be named `exe`.
    let _ = rustix::thread::set_name(c"mochi");
    // SAFETY: no file has been opened yet, and there is no other thread.
    unsafe { close_all(|descriptor| descriptor <= 2) };
}

/// Makes a socket that hangs up as soon as this process is killed. Its other end belongs to a thread with a descriptor
/// table of its own, which is closed whatever the other threads wait for.
pub(super) fn lifeline() -> io::Result<UnixStream> {
    let (held, given) = UnixStream::pair()?;
    let raw = held.as_raw_fd();
    let (report, outcome) = std::sync::mpsc::channel();
    std::thread::Builder::new().name("lifeline".into()).spawn(move || {
        // SAFETY: this thread uses no descriptor that another has made, and hands none on.
        let unshared = unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::FILES) };
        if unshared.is_ok() {
            // SAFETY: the table is now a copy that only this thread uses, and that owns nothing.
            unsafe { close_all(|descriptor| descriptor == raw) };
        }
        let _ = report.send(unshared);
        loop {
            std::thread::park();
        }
    })?;
    outcome.recv().map_err(io::Error::other)??;
    Ok(given)
}

/// Waits until a dying process can no longer take a request or write to disk. That is so once each of its threads is
/// gone, dead or a [`NOTIFIER`].
pub(crate) fn wait_until_harmless(pid: u32) {
    let is_harmless = |thread: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        stat.is_empty() || [") Z ", ") X ", &format!("({NOTIFIER}) ")].iter().any(|sign| stat.contains(sign))
    };
    while !std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().all(is_harmless) {
        std::thread::sleep(Duration::from_millis(1));
    }
}
