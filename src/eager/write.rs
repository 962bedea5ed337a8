//! Writes one top-level package, with all that is nested in it, aside and then into place.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::Halt;
use super::cache::Folders;
use super::link::Linker;
use crate::basics::disk::{self, IfFound};
use crate::basics::parallel;
use crate::eager::surface;
use crate::plan::tree::{Attr, Ino, Tree, Type};
use crate::platform;
use crate::store::Temp;

const COPY_CHUNK: u64 = 1 << 20;

pub(super) struct Writer<'a> {
    pub(super) tree: &'a Tree,
    pub(super) twins: &'a HashSet<Ino>,
    pub(super) linker: &'a Linker,
}

impl Writer<'_> {
    /// `staging` is an unused path on the same filesystem as `target`.
    pub(super) fn replace(&self, top: Attr, staging: PathBuf, target: &Path) -> Result<Folders, Halt> {
        let (new, old) = (Temp(staging.with_extension("new")), Temp(staging.with_extension("old")));
        let (mut folders, mut files, mut links) = (vec![(String::new(), top)], Vec::new(), Vec::new());
        disk::in_folder(staging.parent().unwrap_or(&staging), || fs_err::create_dir(&new.0))?;
        let mut next = 0;
        while let Some((prefix, folder)) = folders.get(next).cloned() {
            let base = new.0.join(&prefix);
            for (name, attr) in self.tree.children(folder.ino)? {
                let name = name.text();
                let path = base.join(&*name);
                match attr.kind {
                    Type::Folder => {
                        fs_err::create_dir(&path)?;
                        folders.push((format!("{prefix}{name}/"), attr));
                    }
                    Type::Link => links.push((path, self.tree.read_link(attr.ino)?.text())),
                    _ => files.push((attr, path)),
                }
            }
            next += 1;
        }
        parallel::try_batches(&files, |files| files.iter().try_for_each(|(attr, path)| self.file(attr, path, target)))?;
        for (path, text) in links.iter().filter(|(path, text)| !surface::is_dangling_bin(path, text)) {
            platform::link(text, path, &target.join(path.strip_prefix(&new.0).unwrap_or(path)))?;
        }
        for (prefix, attr) in &folders {
            platform::seal(&new.0.join(prefix), true, attr.mtime)?;
        }
        match platform::rename(target, &old.0).if_found() {
            // overlayfs will not rename a folder that comes from a lower layer.
            Err(error) if error.kind() == std::io::ErrorKind::CrossesDevices => disk::remove(target)?,
            result => drop(result?),
        }
        platform::rename(&new.0, target)?;
        Ok(folders.into_iter().map(|(prefix, attr)| (prefix, attr.mtime)).collect())
    }

    fn file(&self, attr: &Attr, path: &Path, package: &Path) -> Result<(), Halt> {
        let file = self.tree.file(attr.ino)?;
        let place = || {
            if let Some(source) = file.shareable()?
                && self.linker.share(&source, path, attr, self.twins.contains(&attr.ino.top()))?
            {
                return Ok(());
            }
            let mut copy =
                platform::create_file(path, attr.is_executable()).map_err(|error| disk::at(path, "create", error))?;
            for offset in (0..attr.size).step_by(COPY_CHUNK as usize) {
                copy.write_all(&file.read(offset, COPY_CHUNK)?).map_err(|error| disk::at(path, "write", error))?;
            }
            Ok(copy.set_modified(attr.mtime)?)
        };
        place().map_err(|halt| match halt {
            Halt::Failed(error) => Halt::Failed(error.context(format!("could not write {}", package.display()))),
            cold @ Halt::Cold => cold,
        })
    }
}
