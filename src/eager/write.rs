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
use crate::plan::tree::{Attr, Ino, Name, Tree, Type};
use crate::platform::{self, Dir};
use crate::store::{Cursor, Temp};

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
        let failed = |path: &str, error| disk::at(&new.0.join(path), "create", error);
        let dir = disk::in_folder(staging.parent().unwrap_or(&staging), || Dir::create(&new.0));
        let dir = dir.map_err(|error| failed("", error))?;
        while let Some((prefix, folder)) = folders.get(files.len()).cloned() {
            let mut children = self.tree.children(folder.ino)?;
            for (name, attr) in children.extract_if(.., |(_, attr)| matches!(attr.kind, Type::Folder | Type::Link)) {
                let path = format!("{prefix}{}", name.text());
                if attr.kind == Type::Link {
                    links.push((new.0.join(path), self.tree.read_link(attr.ino)?.text()));
                } else {
                    dir.create_folder(&path).map_err(|error| failed(&path, error))?;
                    folders.push((path + "/", attr));
                }
            }
            files.push((prefix, children));
        }
        // A folder takes one new name at a time, so each goes to one thread, the fullest first.
        files.retain(|(_, children)| !children.is_empty());
        files.sort_by_key(|(_, children)| std::cmp::Reverse(children.len()));
        let is_large = files.iter().map(|(_, children)| children.len()).sum::<usize>() >= parallel::MANY_FILES;
        let fill = |(prefix, children): &(String, Vec<(Name, Attr)>)| {
            let (folder, mut cursor) = (dir.below(prefix).map_err(|error| failed(prefix, error))?, Cursor::default());
            children.iter().try_for_each(|(name, attr)| self.file(attr, (&folder, &name.text()), &mut cursor, target))
        };
        parallel::try_each(if is_large { parallel::cores() } else { 1 }, &files, fill)?;
        for (path, text) in links.iter().filter(|(path, text)| !surface::is_dangling_bin(path, text)) {
            platform::link(text, path, &target.join(path.strip_prefix(&new.0).unwrap_or(path)))?;
        }
        for (prefix, attr) in &folders {
            dir.seal(prefix, attr.mtime)?;
        }
        match platform::rename(target, &old.0).if_found() {
            // overlayfs will not rename a folder that comes from a lower layer.
            Err(error) if error.kind() == std::io::ErrorKind::CrossesDevices => disk::remove(target)?,
            result => drop(result?),
        }
        platform::rename(&new.0, target)?;
        Ok(folders.into_iter().map(|(prefix, attr)| (prefix, attr.mtime)).collect())
    }

    fn file(&self, attr: &Attr, (folder, name): (&Dir, &str), cursor: &mut Cursor, package: &Path) -> Result<(), Halt> {
        let (file, failed) = (self.tree.file(attr.ino)?, |what, error| disk::at(&folder.path.join(name), what, error));
        let mut place = || {
            // Where the store has lost the folder, the copy finds that out, and restores it.
            if let Some((contents, entry)) = file.shareable()?
                && let Ok(source) = contents.locate(cursor, entry)
                && self.linker.share(source, (folder, name), attr, self.twins.contains(&attr.ino.top()))?
            {
                return Ok(());
            }
            let mut copy = folder.create_file(name, attr.is_executable()).map_err(|error| failed("create", error))?;
            for offset in (0..attr.size).step_by(COPY_CHUNK as usize) {
                copy.write_all(&file.read(offset, COPY_CHUNK)?).map_err(|error| failed("write", error))?;
            }
            Ok(copy.set_modified(attr.mtime)?)
        };
        place().map_err(|halt| match halt {
            Halt::Failed(error) => Halt::Failed(error.context(format!("could not write {}", package.display()))),
            cold @ Halt::Cold => cold,
        })
    }
}
