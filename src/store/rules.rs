//! Which entries of an archive become files, and under what names.

use std::collections::HashSet;

use tar::EntryType;

use crate::basics::released::RENAMED_GITIGNORE;
use crate::plan::ArchiveFormat;
use crate::plan::path::is_component;

/// The marker that the store keeps at the top of a Mochi tree.
pub(crate) const MARKER: &str = ".integrity";

/// The rules of an [`ArchiveFormat`], with what they have to remember while one archive is read.
pub(crate) enum Rules {
    TarOfFiles,
    PackageTar {
        /// The entries so far that have the name to which a `.gitignore` is changed.
        ignore_files: HashSet<Vec<u8>>,
    },
    VerbatimPackageTar,
}

pub(super) enum EntryAction {
    File(String),
    Folder(String),
    Skip,
}

impl Rules {
    pub(super) fn of(format: ArchiveFormat) -> Self {
        match format {
            ArchiveFormat::TarOfFiles => Self::TarOfFiles,
            ArchiveFormat::PackageTar => Self::PackageTar { ignore_files: HashSet::new() },
            ArchiveFormat::VerbatimPackageTar => Self::VerbatimPackageTar,
        }
    }

    pub(super) fn is_package_tar(&self) -> bool {
        !matches!(self, Self::TarOfFiles)
    }

    /// Fails with what makes the entry unsafe.
    pub(super) fn action_for(&mut self, raw: &[u8], kind: EntryType, mode: u32) -> Result<EntryAction, &'static str> {
        if kind.is_pax_global_extensions() {
            return Ok(EntryAction::Skip);
        }
        let is_regular = kind.is_file() || kind.is_contiguous();
        // Old archives mark a folder by its slash alone.
        let is_folder = kind.is_dir() || (is_regular && raw.ends_with(b"/"));
        match self {
            Self::TarOfFiles => {
                match kind {
                    EntryType::Symlink => return Err("is a symbolic link"),
                    EntryType::Link => return Err("is a hard link"),
                    EntryType::Char | EntryType::Block => return Err("is a device"),
                    EntryType::Fifo => return Err("is a FIFO"),
                    _ if !is_regular && !is_folder => return Err("is neither a file nor a folder"),
                    _ if mode & 0o7000 != 0 => return Err("has a setuid, setgid or sticky bit"),
                    _ => {}
                }
                let path = normalise(std::str::from_utf8(raw).map_err(|_| "has a name that is not UTF-8")?, 0)?;
                match path.split('/').next() {
                    Some(MARKER) => Err("takes the name of the store's marker"),
                    Some("") if is_folder => Ok(EntryAction::Skip),
                    Some("") => Err("has no name"),
                    _ if is_folder => Ok(EntryAction::Folder(path)),
                    _ => Ok(EntryAction::File(path)),
                }
            }
            _ if !is_regular || is_folder => Ok(EntryAction::Skip),
            Self::VerbatimPackageTar => {
                inner_path(raw).map(|path| if path.is_empty() { EntryAction::Skip } else { EntryAction::File(path) })
            }
            Self::PackageTar { ignore_files } => {
                let mut path = inner_path(raw)?;
                match path.rsplit('/').next() {
                    Some("") => return Ok(EntryAction::Skip),
                    Some(RENAMED_GITIGNORE) => drop(ignore_files.insert(raw.to_vec())),
                    // A `.gitignore` is renamed, or dropped if a file of the new name came first in its folder.
                    Some(".gitignore") => {
                        let folder = raw.strip_suffix(b".gitignore").unwrap_or(raw);
                        if ignore_files.contains(&[folder, RENAMED_GITIGNORE.as_bytes()].concat()) {
                            return Ok(EntryAction::Skip);
                        }
                        path.replace_range(path.len() - ".gitignore".len().., RENAMED_GITIGNORE);
                    }
                    _ => {}
                }
                Ok(EntryAction::File(path))
            }
        }
    }
}

/// Without the archive's top folder.
pub(crate) fn inner_path(raw: &[u8]) -> Result<String, &'static str> {
    let path = String::from_utf8_lossy(raw);
    normalise(&if cfg!(windows) { path.chars().map(stand_in).collect() } else { path }, 1)
}

/// On Windows, the characters that no name may have are moved into a private range, as package managers do.
fn stand_in(c: char) -> char {
    char::from_u32(0xf000 + u32::from(c)).filter(|_| "|<>?:".contains(c)).unwrap_or(c)
}

fn normalise(path: &str, strip: usize) -> Result<String, &'static str> {
    if path.starts_with('/') {
        return Err("has an absolute path");
    }
    let mut plain = String::with_capacity(path.len());
    for (index, name) in path.split('/').enumerate() {
        match name {
            ".." => return Err("has a `..` component"),
            "" | "." => {}
            _ if index < strip => {}
            _ if is_component(name) => plain.extend([if plain.is_empty() { "" } else { "/" }, name]),
            _ => return Err("has a name that this system cannot store"),
        }
    }
    Ok(plain)
}
