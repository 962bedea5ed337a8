//! What the tests and the benchmarks share: a sealed place to run `mochi`, generated packages, and
//! a server behind a modelled link.

pub mod kept;
pub mod link;
pub mod npm;
pub mod package;
pub mod python;
pub mod sandbox;
pub mod snapshot;
pub mod tools;
mod user;
pub mod wheel;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use link::{Fault, Link, Model};
pub use package::Package;
pub use sandbox::{Project, Sandbox};
pub use snapshot::snapshot;

pub const COMMIT: &str =
    "git init -q; git add .; git -c user.name=test -c user.email=test@example.com commit -qm first";

/// Whether the machine has what a test needs. A skip is printed past the harness's capture, and
/// in CI it is a failure.
pub fn has(what: &str) -> bool {
    let is_there = match what {
        "fuse" => {
            std::fs::File::options().read(true).write(true).open("/dev/fuse").is_ok()
                && program("fusermount3").is_some()
        }
        "root" => rustix::process::geteuid().is_root() && has("fuse"),
        "a memory cgroup" => memory_cgroup().is_some(),
        "a debug build" => cfg!(debug_assertions),
        name => program(name).is_some(),
    };
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "CI must have {what}");
        let _ =
            writeln!(std::io::stderr(), "SKIPPED {}: needs {what}", std::thread::current().name().unwrap_or_default());
    }
    is_there
}

/// This process's own, on a machine that has the first version of cgroups.
pub fn memory_cgroup() -> Option<PathBuf> {
    let all = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    Some(format!("/sys/fs/cgroup/memory{}", all.lines().find_map(|line| line.split_once(":memory:"))?.1).into())
}

pub fn program(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// The modes that this machine can test.
pub fn modes() -> Vec<&'static str> {
    if has("fuse") { vec!["mount", "eager"] } else { vec!["eager"] }
}

/// Waits for something that happens in the background.
#[track_caller]
pub fn eventually(what: &str, mut is_true: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_true() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A child process that is killed when this is dropped.
pub struct Running(pub std::process::Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn signal(pid: u32, signal: rustix::process::Signal) {
    let _ = rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal);
}

/// A process that has exited counts as gone, whether or not it has been reaped.
pub fn is_alive(pid: u32) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads
        .filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok())
        .any(|stat| !stat.contains(") Z "))
}

/// A number that makes a seeded run longer, or another.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write(path: impl AsRef<std::path::Path>, bytes: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

/// Changes one byte, and leaves the size and the mtime as they were.
pub fn flip_a_byte(path: &std::path::Path) -> std::io::Result<()> {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(path)?;
    let (metadata, mut byte) = (file.metadata()?, [0]);
    file.read_exact_at(&mut byte, metadata.len() / 2)?;
    file.write_all_at(&[byte[0].wrapping_add(1)], metadata.len() / 2)?;
    file.set_modified(metadata.modified()?)
}
