//! Shows an overlay as one caller is to see it: the truth, but for the short cuts of the package manager and of known
//! deleters. It also notes each package's first real use, from which prefetching starts.
//!
//! The kernel shares its cache between all processes, so it must never keep an answer that took a short cut. The reply
//! to such a lookup has a lifetime of zero.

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

/// What the kernel is told of one name or inode.
pub(in crate::fs) struct Entry {
    /// `None` if there is no such name.
    pub(in crate::fs) attr: Option<Attr>,
    /// Whether the kernel may cache this answer until it is told otherwise.
    pub(in crate::fs) is_lasting: bool,
}

/// What a look into a package amounts to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Look {
    /// The caller is going to use the package, and so most likely its dependencies.
    Use,
    /// The look is answered from the archive, but starts no prefetch.
    Incidental,
    /// The look is answered from the plan, without the archive.
    ByThePlan,
}

/// Decides what a look into a package that is not in use yet amounts to. `name` is the name that is looked up, or
/// `None` for a listing of the folder.
fn classify_look(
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
    // A module loader starts with a name at a package's top, and is spared the time that identifying it would take.
    if question.is_none() && !is_gits_question && name.is_some() && folder == folder.top() {
        return Ok(Look::Use);
    }
    let plan_suffices = match caller.command()? {
        Command::Manager(_) => question == Some(Question::AnsweredByTheLock),
        Command::GitClean { .. } => is_gits_question && deleting::looks_empty(tree, folder, caller)?,
        Command::Rm { .. } => false,
        _ => return Ok(Look::Use),
    };
    Ok(if plan_suffices && !instance.is_open() { Look::ByThePlan } else { Look::Incidental })
}

impl Mount {
    fn is_inventory(&self, tree: &Tree, ino: Ino) -> bool {
        tree.inode(ino).is_some_and(|inode| inode.parent == Ino::ROOT && inode.node.kind == Kind::File)
            && Inventory::find(&self.overlay, tree) == Some(ino)
    }

    /// Describes an inode. The answer does not last for the inventory, whose mtime depends on the caller, nor for a
    /// folder in which a lookup is waiting.
    pub(super) fn entry(&self, tree: &Tree, ino: Ino) -> Result<Entry, TreeError> {
        let is_lasting = !self.is_inventory(tree, ino) && !self.has_waiting_lookup(ino);
        Ok(Entry { attr: Some(self.overlay.attr(tree, ino)?), is_lasting })
    }

    /// Describes an inode as it is, whoever asks.
    pub(in crate::fs) fn stat(&self, ino: Ino) -> Result<Entry, TreeError> {
        self.entry(&self.overlay.tree.read(), ino)
    }

    /// Describes an inode to this caller. The package manager sees an inventory as new as the folders that it lists.
    pub(in crate::fs) fn stat_for(&self, ino: Ino, caller: &Caller) -> Result<Entry, Obstacle> {
        let mut entry = self.stat(ino)?;
        // The inventory is the only file whose attributes do not last.
        if let Some(attr) = entry.attr.as_mut()
            && !entry.is_lasting
            && attr.kind == Type::File
            && let Command::Manager(_) = caller.command()?
        {
            attr.mtime = self.inventory.mtime(&self.overlay.fetcher.job().plan, attr.mtime);
        }
        Ok(entry)
    }

    /// If a lookup is waiting in the folder, asks for the same fetch, so that this caller waits in the daemon too. See
    /// [`note_waiting_lookup`](Self::note_waiting_lookup) for why.
    pub(in crate::fs) fn join_waiting_lookups(&self, folder: Ino, caller: &Caller) -> Result<(), TreeError> {
        if !self.has_waiting_lookup(folder) || caller.partial_bin.is_some() {
            return Ok(());
        }
        let tree = self.overlay.tree.read();
        // Any question about the folder's names needs its package's listing.
        tree.is_packed(folder, b"").map_err(TreeError::incidental)?;
        match tree.instance_in(folder) {
            Some(instance) => instance.require_companions(&self.overlay.fetcher).map_err(TreeError::incidental),
            None => Ok(()),
        }
    }

    /// Runs `ask` for a lookup of `name` in a folder, or for a listing if there is no name. It tells `ask` what that
    /// look amounts to, and notes the first real use of the folder's package.
    pub(super) fn look<T>(
        &self,
        tree: &Tree,
        folder: Ino,
        name: Option<&[u8]>,
        caller: &Caller,
        ask: impl FnOnce(Look) -> Result<T, TreeError>,
    ) -> Result<T, Obstacle> {
        let Some(instance) = tree.instance_in(folder) else { return Ok(ask(Look::Use)?) };
        // Tools read the manifests of packages that they never load, so a manifest does not need the package's
        // companions.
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
        let look = classify_look(self.rules, tree, folder, instance, name, caller)?;
        if look != Look::Use {
            return Ok(ask(look).map_err(TreeError::incidental)?);
        }
        let answer = ask(look)?;
        if instance.note_use(&self.overlay.fetcher) && !instance.source.package.needs_no_archive() {
            self.prefetcher.note(Event::Opened { slot: instance.slot.clone(), thread: caller.thread });
        }
        Ok(answer)
    }

    /// Looks a name up in a folder.
    pub(in crate::fs) fn lookup(&self, folder: Ino, name: &[u8], caller: &Caller) -> Result<Entry, Obstacle> {
        if name.len() > crate::plan::path::MAX_COMPONENT {
            return Ok(refuse(Errno::NAMETOOLONG)?);
        }
        if let Some(bin) = caller.partial_bin {
            return Ok(self.lookup_in_partial_bin(folder, bin, name, caller)?);
        }
        let tree = self.overlay.tree.read();
        // A fetch that the lookup needs says which folder it is for, so that the lookup is counted as waiting there.
        let name_the_folder = |obstacle| match obstacle {
            Obstacle::Tree(TreeError::NeedsFetch(wait)) => {
                TreeError::NeedsFetch(FetchRequest { folder: Some(folder), ..wait }).into()
            }
            other => other,
        };
        let looked = self.look(&tree, folder, Some(name), caller, |look| match look {
            Look::ByThePlan => Ok((tree.inode_child(folder, name).map(|(ino, _)| ino), false)),
            Look::Use | Look::Incidental => Ok((tree.child(folder, name)?, true)),
        });
        let (found, is_lasting) = looked.map_err(name_the_folder)?;
        self.note_known_commands(&tree, folder);
        if let Some(ino) = found {
            self.tell_prefetcher_of_use(&tree, ino, Need::Listing);
        }
        drop(tree);
        match found {
            Some(ino) => self.stat_for(ino, caller),
            None => Ok(Entry { attr: None, is_lasting }),
        }
    }

    /// Makes a node, and remembers it if it is a folder that the package manager has made.
    pub(in crate::fs) fn create(
        &self,
        folder: Ino,
        name: Option<&Name>,
        new: &NewNode,
        caller: &Caller,
    ) -> Result<Ino, Obstacle> {
        self.divert_from_served_bin(folder, caller)?;
        let is_managers_folder = new.kind == Kind::Folder && matches!(caller.command()?, Command::Manager(_));
        let ino = self.overlay.create(folder, name, new.clone())?;
        if is_managers_folder {
            self.inventory.manager_has_made(&self.overlay, ino);
        }
        Ok(ino)
    }

    pub(in crate::fs) fn read(&self, ino: Ino, offset: u64, length: u64, caller: &Caller) -> Result<Vec<u8>, Obstacle> {
        if self.overlay.is_slow_to_read(ino) {
            caller.leave_fuse_thread()?;
        }
        self.tell_prefetcher_of_use(&self.overlay.tree.read(), ino, Need::Contents);
        let bytes = self.overlay.read(ino, offset, length)?;
        self.report_skipped_scripts(ino, caller)?;
        Ok(bytes)
    }

    /// Finds the copy outside the project that the reader would load in place of one of these packages. The search may
    /// wait on another mount.
    pub(in crate::fs) fn fallback_copy(&self, reader: Process, failed: &[Arc<Slot>]) -> Option<PathBuf> {
        let root = std::fs::read_link(self.inventory.project.path()).ok()?;
        let packages = Vec::from_iter(failed.iter().map(|slot| slot.package()));
        self.rules.fallback_copy(reader, &root, &self.overlay.fetcher.job().plan, &packages)
    }

    /// Call it before a file's bytes change. It leaves the FUSE thread if the file has to be copied up, and takes a
    /// write to the inventory to mean that the package manager has finished.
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
}
