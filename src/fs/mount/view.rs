//! An overlay as one caller sees it: the truth, but for the short cuts of the package manager and of known deleters.
//!
//! The kernel shares what it has cached between all processes, so it must never keep an answer that
//! was shortened. A lookup says so with a lifetime of zero. A listing is kept once its end has been
//! seen, unless pages of it have gone by then, so those are dropped just before the end is sent.

use std::path::PathBuf;
use std::sync::Arc;

use rustix::io::Errno;

use super::inventory::Inventory;
use super::{Mount, deleting};
use crate::basics::process::Process;
use crate::fetch::{Need, Slot};
use crate::fs::caller::{Caller, Command, Obstacle};
use crate::fs::overlay::{NewNode, refuse};
use crate::fs::rules::{MountRules, Question};
use crate::prefetch::{Event, FileKind};
use crate::tree::{Attr, FetchRequest, Ino, Kind, Name, PackageInstance, Tree, TreeError, Type};

pub(in crate::fs) struct Entry {
    pub(in crate::fs) attr: Option<Attr>,
    /// The kernel may keep it until it is told otherwise.
    pub(in crate::fs) is_lasting: bool,
}

/// What a look into a package amounts to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Look {
    /// The caller is going to use the package, and so most likely its dependencies.
    Use,
    /// It is answered from the archive, but starts no prefetch.
    Incidental,
    /// It is answered from the plan, without the archive.
    ByThePlan,
}

/// `name` is `None` for a listing of the folder.
fn classify(
    rules: &dyn MountRules,
    tree: &Tree,
    folder: Ino,
    instance: &PackageInstance,
    name: Option<&[u8]>,
    caller: &Caller,
) -> Result<Look, Obstacle> {
    let question = if tree.inode(folder).is_some_and(|inode| matches!(inode.node.kind, Kind::MergedDir { .. })) {
        // The plan has filled this folder, and the archive adds to it only if it bundles packages.
        Some(Question::unless(instance.source.has_bundle))
    } else {
        name.and_then(|name| rules.routine_question(&instance.source, name))
    };
    let is_gits_question = matches!(name, Some(b".git" | b".gitignore"));
    // A module loader starts at a package's manifest, and is spared the asking.
    if question.is_none() && !is_gits_question && name.is_some() && folder == folder.top() {
        return Ok(Look::Use);
    }
    let is_planned = match caller.command()? {
        Command::Manager(_) => question == Some(Question::AnsweredByTheLock),
        Command::GitClean { .. } => is_gits_question && deleting::looks_empty(tree, folder, caller)?,
        Command::Rm { .. } => false,
        _ => return Ok(Look::Use),
    };
    Ok(if is_planned && !instance.is_open() { Look::ByThePlan } else { Look::Incidental })
}

impl Mount {
    fn is_inventory(&self, tree: &Tree, ino: Ino) -> bool {
        tree.inode(ino).is_some_and(|inode| inode.parent == Ino::ROOT && inode.node.kind == Kind::File)
            && Inventory::find(&self.overlay, tree) == Some(ino)
    }

    pub(super) fn entry(&self, tree: &Tree, ino: Ino) -> Result<Entry, TreeError> {
        let is_lasting = !self.is_inventory(tree, ino) && !self.is_awaited(ino);
        Ok(Entry { attr: Some(self.overlay.attr(tree, ino)?), is_lasting })
    }

    pub(in crate::fs) fn stat(&self, ino: Ino) -> Result<Entry, TreeError> {
        self.entry(&self.overlay.tree.read(), ino)
    }

    /// As `stat`, but the package manager sees an inventory that is as new as the folders which it lists.
    pub(in crate::fs) fn stat_for(&self, ino: Ino, caller: &Caller) -> Result<Entry, Obstacle> {
        let mut entry = self.stat(ino)?;
        // The inventory is the only file whose attributes do not last.
        if let Some(attr) = entry.attr.as_mut().filter(|attr| !entry.is_lasting && attr.kind == Type::File)
            && let Command::Manager(_) = caller.command()?
        {
            attr.mtime = self.inventory.mtime(&self.overlay.fetcher.job().plan, attr.mtime);
        }
        Ok(entry)
    }

    /// Refuses for as long as a lookup in the folder has to wait.
    pub(in crate::fs) fn join_waiting_lookups(&self, folder: Ino, caller: &Caller) -> Result<(), TreeError> {
        if !self.is_awaited(folder) || caller.partial_bin.is_some() {
            return Ok(());
        }
        let tree = self.overlay.tree.read();
        tree.is_packed(folder, b"").map_err(TreeError::incidental)?;
        match tree.instance_in(folder) {
            Some(instance) => instance.require_companions(&self.overlay.fetcher).map_err(TreeError::incidental),
            None => Ok(()),
        }
    }

    /// Runs `ask` on a folder, and notes the first real use of its package.
    pub(super) fn look<T>(
        &self,
        tree: &Tree,
        (folder, name): (Ino, Option<&[u8]>),
        caller: &Caller,
        ask: impl FnOnce(Look) -> Result<T, TreeError>,
    ) -> Result<T, Obstacle> {
        let Some(instance) = tree.instance_in(folder) else { return Ok(ask(Look::Use)?) };
        // Tools read the manifests of packages that they never load.
        let is_manifest =
            folder == folder.top() && name.is_some_and(|name| self.rules.file_kind(name) == FileKind::Manifest);
        let ask = |look| {
            let answer = ask(look)?;
            if !is_manifest && look != Look::ByThePlan {
                instance.require_companions(&self.overlay.fetcher)?;
            }
            Ok::<_, TreeError>(answer)
        };
        if instance.is_used() {
            return Ok(ask(Look::Use)?);
        }
        let look = classify(self.rules, tree, folder, instance, name, caller)?;
        if look != Look::Use {
            return Ok(ask(look).map_err(TreeError::incidental)?);
        }
        let answer = ask(look)?;
        if instance.note_use(&self.overlay.fetcher) {
            self.prefetcher.note(Event::Opened(instance.slot.clone()));
        }
        Ok(answer)
    }

    pub(in crate::fs) fn lookup(&self, folder: Ino, name: &[u8], caller: &Caller) -> Result<Entry, Obstacle> {
        if name.len() > crate::plan::path::MAX_COMPONENT {
            return Ok(refuse(Errno::NAMETOOLONG)?);
        }
        if let Some(bin) = caller.partial_bin {
            return Ok(self.lookup_in_partial_bin(folder, bin, name, caller)?);
        }
        let tree = self.overlay.tree.read();
        let in_folder = |obstacle| match obstacle {
            Obstacle::Tree(TreeError::NeedsFetch(wait)) => {
                TreeError::NeedsFetch(FetchRequest { folder: Some(folder), ..wait }).into()
            }
            other => other,
        };
        let looked = self.look(&tree, (folder, Some(name)), caller, |look| match look {
            Look::ByThePlan => Ok((tree.inode_child(folder, name).map(|(ino, _)| ino), false)),
            Look::Use | Look::Incidental => Ok((tree.child(folder, name)?, true)),
        });
        let (found, is_lasting) = looked.map_err(in_folder)?;
        self.note_known_commands(&tree, folder);
        if let Some(ino) = found {
            self.signal_use(&tree, ino, Need::Listing);
        }
        drop(tree);
        match found {
            Some(ino) => self.stat_for(ino, caller),
            None => Ok(Entry { attr: None, is_lasting }),
        }
    }

    pub(in crate::fs) fn create(
        &self,
        folder: Ino,
        name: Option<&Name>,
        creation: &NewNode,
        caller: &Caller,
    ) -> Result<Ino, Obstacle> {
        self.divert_from_served_bin(folder, caller)?;
        let is_managers_folder = creation.kind == Kind::Folder && matches!(caller.command()?, Command::Manager(_));
        let ino = self.overlay.create(folder, name, creation.clone())?;
        if is_managers_folder {
            self.inventory.manager_has_made(&self.overlay, ino);
        }
        Ok(ino)
    }

    pub(in crate::fs) fn read(&self, ino: Ino, offset: u64, length: u64, caller: &Caller) -> Result<Vec<u8>, Obstacle> {
        if self.overlay.is_slow_to_read(ino) {
            caller.leave_fuse_thread()?;
        }
        self.signal_use(&self.overlay.tree.read(), ino, Need::Contents);
        let bytes = self.overlay.read(ino, offset, length)?;
        self.report_skipped_scripts(ino, caller)?;
        Ok(bytes)
    }

    /// The copy outside the project that the reader would load in place of one of these packages. Looking for one may
    /// wait on another mount.
    pub(in crate::fs) fn fallback_copy(&self, reader: Process, failed: &[Arc<Slot>]) -> Option<PathBuf> {
        let root = std::fs::read_link(self.inventory.project.path()).ok()?;
        let packages = Vec::from_iter(failed.iter().map(|slot| slot.package()));
        self.rules.fallback_copy(reader, &root, &self.overlay.fetcher.job().plan, &packages)
    }

    /// A file's bytes are about to change.
    pub(in crate::fs) fn prepare_write(&self, ino: Ino, caller: &Caller) -> Result<(), Obstacle> {
        if self.overlay.needs_copy_up(ino) {
            caller.leave_fuse_thread()?;
        }
        if self.is_inventory(&self.overlay.tree.read(), ino) {
            self.overlay.mark_unplanned(ino)?;
            self.inventory.manager_has_finished();
        }
        Ok(())
    }

    /// The files that follow `position` in a folder and still have their package's bytes.
    pub(super) fn packed_files(&self, folder: Ino, position: u64, mut each: impl FnMut(u64, Attr) -> bool) {
        let tree = self.overlay.tree.read();
        let _ = tree.list(folder, position, |position, _, ino| {
            let attr = tree.inode(ino).is_none().then(|| tree.attr(ino).ok()).flatten();
            attr.filter(|attr| attr.kind == Type::File).is_none_or(|attr| each(position, attr))
        });
    }
}
