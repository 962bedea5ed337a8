//! Reads a zip in a package manager's cache as the archive that it was made from, which is then checked like any other.

use std::io::{self, Read};
use std::path::Path;

use crate::store::MAX_BLOB;

/// Converts the zip at `path` into a package tar in memory.
///
/// Each of the zip's entries is below one folder and the package's name, which has two parts if it has a scope. Those
/// levels are replaced by `package/`. The entries keep their order, which counts for the checksum.
pub(super) fn as_tar(path: &Path) -> io::Result<Vec<u8>> {
    let mut zip = zip::ZipArchive::new(crate::basics::disk::open_regular(path)?)?;
    let mut tar = tar::Builder::new(Vec::new());
    for index in 0..zip.len() {
        let mut entry = zip.by_index(index)?;
        let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
        let has_scope = name.split('/').nth(1).is_some_and(|package| package.starts_with('@'));
        let levels = if has_scope { 3 } else { 2 };
        let Some(inside) = name.splitn(levels + 1, '/').nth(levels).filter(|inside| !inside.is_empty()) else {
            continue;
        };
        if entry.size().saturating_add(tar.get_ref().len() as u64) > MAX_BLOB {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(if entry.is_dir() { tar::EntryType::Directory } else { tar::EntryType::Regular });
        header.set_mode(entry.unix_mode().unwrap_or(0o644) & 0o777);
        header.set_size(entry.size());
        let size = entry.size();
        tar.append_data(&mut header, format!("package/{inside}"), (&mut entry).take(size))?;
    }
    tar.into_inner()
}
