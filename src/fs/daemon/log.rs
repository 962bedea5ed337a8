//! The daemon's log: two files of bounded size.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fs::control::LOG;
use crate::fs::folder::Folder;

const MAX_SIZE: u64 = 512 << 10;

pub(crate) struct Log {
    folder: Folder,
    file: File,
}

fn open(folder: &Folder) -> std::io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(folder.path().join(LOG))
}

impl Log {
    pub(crate) fn open(project: &ProjectDir) -> Result<Self> {
        let folder = Folder::open(&project.dot_mochi())?;
        Ok(Self { file: open(&folder)?, folder })
    }

    /// A log that cannot be written, as on a full disk, must not stop the daemon.
    pub(crate) fn write(&mut self, line: &str) {
        let _ =
            self.file.write_all(format!("{} {line}\n", humantime::format_rfc3339_millis(SystemTime::now())).as_bytes());
        if self.file.metadata().is_ok_and(|metadata| metadata.len() > MAX_SIZE) {
            let path = self.folder.path().join(LOG);
            match std::fs::rename(&path, path.with_extension("log.old")).and_then(|()| open(&self.folder)) {
                Ok(file) => self.file = file,
                Err(_) => drop(self.file.set_len(0)),
            }
        }
    }
}
