//! Writes the daemon's log. When the file grows too large it replaces the one older file, so the log's size is bounded.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use crate::fs::control::LOG;
use crate::fs::folder::Folder;

const MAX_SIZE: u64 = 512 << 10;

/// The open log and its folder. It holds `None` if the log cannot be opened, as on a full disk, which must not stop the
/// daemon.
pub(crate) struct Log(Option<(Folder, File)>);

fn open(folder: &Folder) -> std::io::Result<File> {
    // Without `NONBLOCK`, a FIFO in the log's place would hold the daemon up for ever.
    let flags = rustix::fs::OFlags::NONBLOCK.bits() as i32;
    File::options().create(true).append(true).mode(0o600).custom_flags(flags).open(folder.path().join(LOG))
}

impl Log {
    pub(crate) fn open(folder: &Folder) -> Self {
        Self(folder.0.try_clone().ok().map(Folder).zip(open(folder).ok()))
    }

    /// Appends a line with the time. Failures are ignored.
    pub(crate) fn write(&mut self, line: &str) {
        let Some((folder, log)) = &mut self.0 else { return };
        let _ = log.write_all(format!("{} {line}\n", humantime::format_rfc3339_millis(SystemTime::now())).as_bytes());
        if log.metadata().is_ok_and(|metadata| metadata.len() > MAX_SIZE) {
            let path = folder.path().join(LOG);
            match std::fs::rename(&path, path.with_extension("log.old")).and_then(|()| open(folder)) {
                Ok(file) => *log = file,
                Err(_) => {
                    let _ = log.set_len(0);
                }
            }
        }
    }
}
