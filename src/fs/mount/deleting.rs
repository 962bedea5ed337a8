//! The short cuts by which a known deleter finishes at once, with no download.
//!
//! A folder that the caller is certain to remove whole is shown to it as empty, and goes at its
//! `rmdir`. Which callers those are is [`Command`]'s to say. For git and the package manager the folder must be a
//! package that holds nothing of the user's.
//!
//! For `rm` it may also be any folder at the top of the mount. The mount is detached when its last
//! name goes, and GNU `rm` can then climb out of it only if it has stayed within four levels.

use std::sync::Arc;

use super::Mount;
use crate::fs::caller::{Caller, Command, Obstacle, PossibleDeleter};
use crate::fs::mount_table;
use crate::fs::rules::MountRules;
use crate::tree::{Ino, Kind, Name, Node, Tree};

/// What a removal has left of the mount.
pub(in crate::fs) enum AfterRemoval {
    NamesRemain,
    /// The mount's last name has gone, so the mount should go too.
    MountIsEmpty,
}

impl AfterRemoval {
    pub(in crate::fs) fn of(mount: &Mount) -> Self {
        if mount.overlay.is_empty() { Self::MountIsEmpty } else { Self::NamesRemain }
    }
}

/// Whether any deleter may have a short cut there. Elsewhere there is no need to ask who is calling.
fn may_have_a_short_cut(tree: &Tree, folder: Ino) -> bool {
    let is_at_the_top = tree.inode(folder).is_some_and(|inode| inode.parent == Ino::ROOT && inode.node.is_folder());
    tree.instance(folder).is_some() || (is_at_the_top && folder != Ino::ROOT)
}

fn is_untouched_package(tree: &Tree, folder: Ino) -> bool {
    tree.instance(folder).is_some() && tree.is_untouched(folder)
}

/// Whether permissions let the user remove the folder and all below it, with no question asked.
/// What has no node has the modes of a package's files, which do.
fn is_removable(tree: &Tree, folder: Ino, uid: u32, may_prompt: bool) -> bool {
    let allows_it = |node: &Node| {
        let needed = match node.kind {
            Kind::Folder | Kind::MergedDir { .. } => 0o700,
            _ if may_prompt => 0o200,
            _ => 0,
        };
        node.owner.is_none_or(|owner| owner.uid == uid) && node.mode & needed == needed
    };
    let above = tree.inode(folder).and_then(|inode| tree.inode(inode.parent));
    uid == 0 || tree.inodes_below(folder).map(|(_, inode)| inode).chain(above).all(|inode| allows_it(&inode.node))
}

/// Whether the caller is to see the folder as empty.
pub(super) fn looks_empty(tree: &Tree, folder: Ino, caller: &Caller) -> Result<bool, Obstacle> {
    if !may_have_a_short_cut(tree, folder) {
        return Ok(false);
    }
    Ok(match caller.command()? {
        Command::Rm { may_prompt } => is_removable(tree, folder, caller.uid, may_prompt),
        Command::GitClean { .. } => is_untouched_package(tree, folder) && is_removable(tree, folder, caller.uid, false),
        _ => false,
    })
}

/// Whether the caller's `rmdir` takes the folder with all that is in it.
fn goes_whole(rules: &dyn MountRules, tree: &Tree, folder: Ino, name: &Name, caller: &Caller) -> bool {
    match caller.command {
        Some(Command::Manager(run)) => {
            (run.is_clean_install || rules.is_discarded(&name.0))
                && is_untouched_package(tree, folder)
                && is_removable(tree, folder, caller.uid, false)
        }
        _ => matches!(looks_empty(tree, folder, caller), Ok(true)),
    }
}

impl Mount {
    /// It may wait, so no FUSE thread may call it.
    pub(in crate::fs) fn identify(self: &Arc<Self>, caller: Caller) -> Command {
        let mount = self.clone();
        self.callers.identify(caller, self.rules, move |suspect| mount.judge(&suspect))
    }

    fn judge(&self, suspect: &PossibleDeleter) -> Command {
        let Some(entry) =
            self.table_entry(&mount_table::all()).or_else(|| Some(self.kernel.get()?.table_entry.clone()))
        else {
            return Command::Other;
        };
        let command = suspect.command_in(&entry.point);
        if command.is_deleter() {
            // From a listing that the kernel has kept, it would delete file by file.
            let tree = self.overlay.tree.read();
            let at_the_top = tree.inode_children(Ino::ROOT).filter(|(.., inode)| inode.node.is_folder());
            let folders = Vec::from_iter(at_the_top.map(|(_, ino, _)| ino).chain(tree.package_tops()));
            drop(tree);
            for folder in folders.into_iter().filter(|&folder| self.overlay.lookups.has(folder)) {
                self.invalidate(folder);
            }
        }
        command
    }

    /// A read-only mount is never asked to remove anything, so it leaves when a deleter lists its
    /// root. Returns whether it has.
    pub(super) fn detach_for_deleter(&self, command: Command) -> bool {
        let deletes = command.is_deleter() && command != Command::GitClean { is_dry_run: true };
        !self.overlay.is_writable() && deletes && self.detach().is_ok()
    }

    /// Removes a name, and with it a whole folder if the caller has a short cut there.
    pub(in crate::fs) fn remove(&self, folder: Ino, name: &Name, caller: &Caller) -> Result<AfterRemoval, Obstacle> {
        self.divert_from_served_bin(folder, caller)?;
        let tree = self.overlay.tree.read();
        if tree.inode_child(folder, &name.0).is_some_and(|(ino, _)| may_have_a_short_cut(&tree, ino)) {
            caller.command()?;
        }
        drop(tree);
        self.overlay.remove(folder, name, |tree, ino| goes_whole(self.rules, tree, ino, name, caller))?;
        Ok(if folder == Ino::ROOT { AfterRemoval::of(self) } else { AfterRemoval::NamesRemain })
    }

    /// A mount point cannot be removed, so one that has been emptied makes way for the real
    /// folder, with nothing left in that.
    pub(in crate::fs) fn detach_and_discard(&self) {
        match self.detach().and_then(|()| Ok(self.overlay.discard()?)) {
            Ok(()) => tracing::info!("{} has been deleted", self.overlay.point),
            Err(error) => tracing::error!("{}", error.on_one_line()),
        }
    }
}
