//! Gets a file of the store into a checkout, by a clone or a hardlink.
//!
//! Unless the user has chosen a mode, clones are tried first, then hardlinks, and then the caller is told to copy. A
//! mode that the filesystem refuses once is not tried again, so the first file usually decides for all.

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

/// What decides how a file is shared, and the attributes that a clone must be given.
pub(super) struct FileTraits {
    pub(super) is_executable: bool,
    pub(super) mtime: SystemTime,
    /// Whether another place has the hardlinks to the file's package, so that this one must not.
    pub(super) is_duplicate: bool,
}

/// The outcome of trying to share a file with the store.
#[derive(PartialEq)]
pub(super) enum Sharing {
    Done,
    /// The file cannot be shared, and the caller has to copy it.
    MustCopy,
}

/// Shares files in the best mode that has not failed yet. All threads of an install use the same linker.
pub(super) struct Linker {
    mode: RwLock<LinkMode>,
    /// Whether the user has chosen the mode. If that mode fails, files are copied.
    is_chosen: bool,
    /// Whether the warning about too many hardlinks has been given.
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

    /// Clones or hardlinks the store's file `from` to `to`. Each is a folder and a path below it.
    pub(super) fn share(&self, from: (&Dir, &str), to: (&Dir, &str), traits: FileTraits) -> io::Result<Sharing> {
        let FileTraits { is_executable, mtime, is_duplicate } = traits;
        let path = |(folder, name): (&Dir, &str)| folder.path.join(name);
        loop {
            let mode = self.mode();
            let result = match mode {
                LinkMode::Copy => return Ok(Sharing::MustCopy),
                LinkMode::Hardlink if is_duplicate => return Ok(Sharing::MustCopy),
                LinkMode::Hardlink => from.0.hard_link(from.1, to.0, to.1),
                LinkMode::Clone => reflink_copy::reflink(path(from), path(to))
                    .and_then(|()| platform::seal(&path(to), is_executable, mtime)),
            };
            let Err(error) = result else { return Ok(Sharing::Done) };
            match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::AlreadyExists => {
                    return Err(disk::at(&path(to), "create", error));
                }
                // The store has lost the file. A copy checks what it reads, and so has the file restored.
                _ if !path(from).is_file() => return Ok(Sharing::MustCopy),
                ErrorKind::TooManyLinks => {
                    if !self.has_met_link_limit.swap(true, Relaxed) {
                        tracing::warn!(code = %Code::LinkCountExhausted, "copying files that have as many hardlinks as the filesystem allows");
                    }
                    return Ok(Sharing::MustCopy);
                }
                _ => self.fall_back(mode, &error),
            }
        }
    }

    /// Goes on from a mode that has failed to the next, and warns if that is copying.
    fn fall_back(&self, failed: LinkMode, error: &io::Error) {
        let mut mode = self.mode.write();
        // Another thread may have fallen back already.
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
