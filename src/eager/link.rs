//! Gets a store file into a checkout. The first file decides between clone, hardlink and copy.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::basics::disk;
use crate::error::Code;
use crate::platform::{self, Dir};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LinkMode {
    Hardlink,
    Clone,
    Copy,
}

/// What decides how a file is shared, and what a clone must be given.
pub(super) struct Facts {
    pub(super) is_executable: bool,
    pub(super) mtime: SystemTime,
    /// Another place has the hardlinks to its package.
    pub(super) is_twin: bool,
}

pub(super) struct Linker {
    mode: RwLock<LinkMode>,
    is_chosen: bool,
    has_met_link_limit: AtomicBool,
}

impl Linker {
    pub(super) fn new(chosen: Option<LinkMode>) -> Self {
        Self {
            mode: RwLock::new(chosen.unwrap_or(LinkMode::Clone)),
            is_chosen: chosen.is_some(),
            has_met_link_limit: AtomicBool::new(false),
        }
    }

    pub(super) fn mode(&self) -> LinkMode {
        *self.mode.read()
    }

    /// False if the file has to be copied instead.
    pub(super) fn share(&self, from: (&Dir, &str), to: (&Dir, &str), facts: Facts) -> io::Result<bool> {
        let Facts { is_executable, mtime, is_twin } = facts;
        let path = |(folder, name): (&Dir, &str)| folder.path.join(name);
        loop {
            let mode = self.mode();
            let result = match mode {
                LinkMode::Copy => return Ok(false),
                LinkMode::Hardlink if is_twin => return Ok(false),
                LinkMode::Hardlink => from.0.hard_link(from.1, to.0, to.1),
                LinkMode::Clone => reflink_copy::reflink(path(from), path(to))
                    .and_then(|()| platform::seal(&path(to), is_executable, mtime)),
            };
            let Err(error) = result else { return Ok(true) };
            match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::AlreadyExists => {
                    return Err(disk::at(&path(to), "create", error));
                }
                // The copy checks what it reads, and so restores the store's file.
                _ if !path(from).is_file() => return Ok(false),
                ErrorKind::TooManyLinks => {
                    if !self.has_met_link_limit.swap(true, Relaxed) {
                        tracing::warn!(code = %Code::LinkCountExhausted, "copying files that have as many hardlinks as the filesystem allows");
                    }
                    return Ok(false);
                }
                _ => self.give_up(mode, &error),
            }
        }
    }

    fn give_up(&self, failed: LinkMode, error: &io::Error) {
        let mut mode = self.mode.write();
        if *mode != failed {
            return;
        }
        *mode = if failed == LinkMode::Clone && !self.is_chosen { LinkMode::Hardlink } else { LinkMode::Copy };
        if *mode == LinkMode::Copy {
            let cure = match error.kind() {
                ErrorKind::CrossesDevices => "put MOCHI_HOME on the project's filesystem",
                _ => "this filesystem does not offer it",
            };
            tracing::warn!(code = %Code::CopiedAcrossFilesystems, "could not link from the store, so files are copied: {error}; {cure}, or pass `--link-mode copy`");
        }
    }
}
