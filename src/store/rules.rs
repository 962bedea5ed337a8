//! Decides which entries of an archive become files, and under what names.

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
        /// The raw paths of the entries so far that already have the name to which a `.gitignore` is changed.
        ignore_files: HashSet<Vec<u8>>,
    },
    VerbatimPackageTar,
}

/// What becomes of an archive's entry. A path is the one that the entry gets in the tree.
pub(super) enum EntryAction {
    File(String),
    Folder(String),
    Skip,
}

impl Rules {
    /// Returns `None` for a format that is no tar.
    pub(super) fn of(format: ArchiveFormat) -> Option<Self> {
        match format {
            ArchiveFormat::TarOfFiles => Some(Self::TarOfFiles),
            ArchiveFormat::PackageTar => Some(Self::PackageTar { ignore_files: HashSet::new() }),
            ArchiveFormat::VerbatimPackageTar => Some(Self::VerbatimPackageTar),
            ArchiveFormat::Wheel => None,
        }
    }

    pub(super) fn is_package_tar(&self) -> bool {
        !matches!(self, Self::TarOfFiles)
    }

    /// Decides what becomes of the entry whose path in the archive is `raw`. The error says what makes the entry
    /// unsafe.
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
                let path = std::str::from_utf8(raw).map_err(|_| "has a name that is not UTF-8")?;
                let path = normalise(path, 0)?;
                match path.split('/').next() {
                    Some(MARKER) => Err("takes the name of the store's marker"),
                    Some("") if is_folder => Ok(EntryAction::Skip),
                    Some("") => Err("has no name"),
                    _ if is_folder => Ok(EntryAction::Folder(path)),
                    _ => Ok(EntryAction::File(path)),
                }
            }
            // Of a package tar, only the regular files are kept.
            _ if !is_regular || is_folder => Ok(EntryAction::Skip),
            Self::VerbatimPackageTar => {
                let path = inner_path(raw)?;
                Ok(if path.is_empty() { EntryAction::Skip } else { EntryAction::File(path) })
            }
            Self::PackageTar { ignore_files } => action_for_package_file(raw, ignore_files),
        }
    }
}

/// Decides what becomes of a regular file in a package tar. A `.gitignore` is renamed, or dropped if a file of the new
/// name came first in its folder.
fn action_for_package_file(raw: &[u8], ignore_files: &mut HashSet<Vec<u8>>) -> Result<EntryAction, &'static str> {
    let mut path = inner_path(raw)?;
    match path.rsplit('/').next() {
        Some("") => return Ok(EntryAction::Skip),
        Some(RENAMED_GITIGNORE) => {
            ignore_files.insert(raw.to_vec());
        }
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

/// Returns an entry's path without the archive's top folder. The error says what makes the path unsafe.
pub(crate) fn inner_path(raw: &[u8]) -> Result<String, &'static str> {
    let path = String::from_utf8_lossy(raw);
    let path = if cfg!(windows) { path.chars().map(stand_in).collect() } else { path };
    normalise(&path, 1)
}

/// Maps a character that Windows forbids in names into a private range, as package managers do. Any other stays as it
/// is.
fn stand_in(c: char) -> char {
    if "|<>?:".contains(c) { char::from_u32(0xf000 + u32::from(c)).unwrap_or(c) } else { c }
}

/// Rewrites a path without its first `strip` components, and without empty ones and `.`. The error says what makes the
/// path unsafe.
pub(super) fn normalise(path: &str, strip: usize) -> Result<String, &'static str> {
    if path.starts_with('/') {
        return Err("has an absolute path");
    }
    let mut plain = String::with_capacity(path.len());
    for (index, name) in path.split('/').enumerate() {
        match name {
            ".." => return Err("has a `..` component"),
            "" | "." => {}
            _ if index < strip => {}
            _ if is_component(name) => {
                if !plain.is_empty() {
                    plain.push('/');
                }
                plain.push_str(name);
            }
            _ => return Err("has a name that this system cannot store"),
        }
    }
    Ok(plain)
}
