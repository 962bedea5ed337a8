//! Makes what has been written outlast a power cut.

use std::io;
use std::path::{Path, PathBuf};

use crate::basics::disk::{IfFound, at};
use crate::basics::parallel;

/// Makes files and folders outlast a power cut. A path that is gone is passed over. So is one that we may not open,
/// since only its user can have made it so.
pub(crate) fn flush_all(paths: &[PathBuf]) -> io::Result<()> {
    // A filesystem serves the flushes that wait together with one write.
    const AT_ONCE: usize = 16;
    parallel::try_each(AT_ONCE, paths, |path| match super::flush(path).if_found() {
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Err(at(path, "flush", error)),
        _ => Ok(()),
    })
}

/// Makes `top` outlast a power cut, with its name and all that is below it.
pub(crate) fn flush_tree(top: &Path) -> io::Result<()> {
    let mut paths = Vec::from_iter(top.parent().map(PathBuf::from));
    let mut stack = vec![top.to_owned()];
    while let Some(path) = stack.pop() {
        let Ok(metadata) = std::fs::symlink_metadata(&path) else { continue };
        if !metadata.is_dir() && !metadata.is_file() {
            continue;
        }
        if metadata.is_dir() {
            stack.extend(std::fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
        }
        paths.push(path);
    }
    flush_all(&paths)
}
