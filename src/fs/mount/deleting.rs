//! Removes names, and gives a known deleter the short cuts by which it finishes at once, with no download.
//!
//! A folder that the caller is certain to remove whole is shown to it as empty, and goes at its `rmdir`. [`Command`]
//! says which callers those are. For git and the package manager, the folder must be a package that holds nothing of
//! the user's.
//!
//! For `rm` it may also be any folder at the top of the mount. The mount is detached when its last name goes, and GNU
//! `rm` can then climb out of it only if it has stayed within four levels.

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

/// Whether any deleter may have a short cut at this folder. Elsewhere there is no need to ask who is calling.
fn may_have_a_short_cut(tree: &Tree, folder: Ino) -> bool {
    let is_at_the_top = tree.inode(folder).is_some_and(|inode| inode.parent == Ino::ROOT && inode.node.is_folder());
    tree.instance(folder).is_some() || (is_at_the_top && folder != Ino::ROOT)
}

fn is_untouched_package(tree: &Tree, folder: Ino) -> bool {
    tree.instance(folder).is_some() && tree.is_untouched(folder)
}

/// Whether permissions let the user remove the folder and all below it, with no question asked.
/// A file that has no node has the mode that its package gave it, which always allows that.
fn is_removable(tree: &Tree, folder: Ino, uid: u32, may_prompt: bool) -> bool {
    let allows_removal = |node: &Node| {
        let needed = match node.kind {
            Kind::Folder | Kind::MergedDir { .. } => 0o700,
            _ if may_prompt => 0o200,
            _ => 0,
        };
        node.owner.is_none_or(|owner| owner.uid == uid) && node.mode & needed == needed
    };
    let parent = tree.inode(folder).and_then(|inode| tree.inode(inode.parent));
    uid == 0 || tree.inodes_below(folder).map(|(_, inode)| inode).chain(parent).all(|inode| allows_removal(&inode.node))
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
    /// Finds the caller's command. It may wait, so no FUSE thread may call it.
    pub(in crate::fs) fn identify(self: &Arc<Self>, caller: Caller) -> Command {
        let mount = self.clone();
        self.callers.identify(caller, self.rules, move |process| mount.classify(&process))
    }

    /// Works out what a process will do to this mount, and if it is a deleter, prepares the short cuts for it.
    fn classify(&self, process: &PossibleDeleter) -> Command {
        let at_first = || self.kernel.get().map(|kernel| kernel.table_entry.clone());
        let Some(table_entry) = self.table_entry(&mount_table::all()).or_else(at_first) else {
            return Command::Other;
        };
        let command = process.command_in(&table_entry.point);
        if command.is_deleter() {
            self.invalidate_short_cut_folders();
        }
        command
    }

    /// Has the kernel drop its listings of the folders that may have a short cut. From a listing that the kernel has
    /// kept, a deleter would delete file by file.
    fn invalidate_short_cut_folders(&self) {
        let tree = self.overlay.tree.read();
        let at_the_top = tree.inode_children(Ino::ROOT).filter(|(.., inode)| inode.node.is_folder());
        let folders = Vec::from_iter(at_the_top.map(|(_, ino, _)| ino).chain(tree.package_tops()));
        drop(tree);
        for folder in folders.into_iter().filter(|&folder| self.overlay.lookups.has(folder)) {
            self.invalidate_folder(folder);
        }
    }

    /// Whether the mount is to detach when this command lists its root. A read-only mount does so for a deleter, since
    /// it is never asked to remove anything.
    pub(super) fn must_detach_for(&self, command: Command) -> bool {
        let deletes = command.is_deleter() && command != Command::GitClean { is_dry_run: true };
        !self.overlay.is_writable() && deletes
    }

    /// Removes a name, and with it a whole folder if the caller has a short cut there.
    pub(in crate::fs) fn remove(&self, folder: Ino, name: &Name, caller: &Caller) -> Result<AfterRemoval, Obstacle> {
        self.divert_from_served_bin(folder, caller)?;
        let tree = self.overlay.tree.read();
        if tree.inode_child(folder, &name.0).is_some_and(|(ino, _)| may_have_a_short_cut(&tree, ino)) {
            // `goes_whole` needs the caller's command, and cannot ask for it.
            caller.command()?;
        }
        drop(tree);
        self.overlay.remove(folder, name, |tree, ino| goes_whole(self.rules, tree, ino, name, caller))?;
        Ok(if folder == Ino::ROOT { AfterRemoval::of(self) } else { AfterRemoval::NamesRemain })
    }

    /// Detaches a mount that has been emptied, and deletes its overlay. A mount point cannot be removed, so the deleter
    /// has to find an empty real folder in its place.
    pub(in crate::fs) fn detach_and_discard(&self) {
        match self.detach().and_then(|()| Ok(self.overlay.discard()?)) {
            Ok(()) => tracing::info!("{} has been deleted", self.overlay.point),
            Err(error) => tracing::error!("{}", error.on_one_line()),
        }
    }
}
