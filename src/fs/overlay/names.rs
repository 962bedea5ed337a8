//! Makes, removes and moves names, each in one transaction. The kernel has already checked the permissions and the
//! kinds of file.

use rustix::io::Errno;

use super::journal::Reserve;
use super::{Overlay, refuse};
use crate::plan::path::MAX_COMPONENT;
use crate::tree::{Ino, JournalOp, Kind, Name, Node, Owner, Time, Transaction, Tree, TreeError};

const SETGID: u16 = 0o2000;

/// What a new file, folder, link, FIFO or socket is made with.
#[derive(Clone)]
pub(crate) struct NewNode {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    /// `None` for the user who has mounted the overlay.
    pub(crate) owner: Option<Owner>,
}

/// What a rename does with a file that has the new name already.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    /// The two files swap names. The number tells this request from all others, so that it is not carried out twice if
    /// the kernel sends it again.
    Exchange(u64),
}

/// The operation that takes a name from a folder. It is a whiteout if the folder's package has that name too.
fn removal_of(tree: &Tree, folder: Ino, name: &Name) -> Result<JournalOp, TreeError> {
    Ok(if tree.is_packed(folder, &name.0)? {
        JournalOp::Whiteout(folder, name.clone())
    } else {
        JournalOp::Erase(folder, name.clone())
    })
}

/// Sets the ctime of a file that is about to lose a name, if it has other names.
fn touch_if_hardlinked(tree: &Tree, transaction: &mut Transaction, ino: Ino, now: Time) {
    if let Some(inode) = tree.inode(ino)
        && inode.links > 1
    {
        transaction.ops.push(JournalOp::Node(ino, Node { ctime: now, ..inode.node.clone() }));
    }
}

/// Checks and pins a folder that is to gain a name. Returns the folder's node, and the inode that has the name so far.
fn pin_destination(
    tree: &Tree,
    transaction: &mut Transaction,
    folder: Ino,
    name: &Name,
) -> Result<(Node, Option<Ino>), TreeError> {
    if name.0.len() > MAX_COMPONENT {
        return refuse(Errno::NAMETOOLONG);
    }
    if tree.is_orphan(folder) {
        return refuse(Errno::NOENT);
    }
    Ok((tree.pin(folder, transaction)?, tree.child(folder, &name.0)?))
}

/// Fails with ENOTEMPTY unless the folder is empty.
fn ensure_empty(tree: &Tree, folder: Ino) -> Result<(), TreeError> {
    let mut is_empty = true;
    let listed = tree.list(folder, 0, |_, _, _| {
        is_empty = false;
        false
    });
    let has_whiteouts = || tree.inode(folder).is_some_and(|inode| inode.entries.iter().any(|(_, ino)| ino.is_none()));
    match listed {
        // No package is worth a download to learn that it has files.
        Err(TreeError::NeedsFetch(_)) if tree.instance(folder).is_some() && !has_whiteouts() => refuse(Errno::NOTEMPTY),
        Ok(()) if !is_empty => refuse(Errno::NOTEMPTY),
        listed => listed,
    }
}

/// Gives a new node the group of the setgid folder that it is made in. A new folder also gets the setgid bit.
fn inherit_group(node: &mut Node, parent: &Node) {
    if let Some(Owner { gid, .. }) = parent.owner {
        let uid = node.owner.map_or(rustix::process::geteuid().as_raw(), |owner| owner.uid);
        node.owner = Some(Owner { uid, gid });
    }
    if node.is_folder() {
        node.mode |= SETGID;
    }
}

impl Overlay {
    /// Makes a node in a folder. A node without a `name` lasts until the kernel forgets it or it is given one.
    pub(crate) fn create(&self, folder: Ino, name: Option<&Name>, new: NewNode) -> Result<Ino, TreeError> {
        let disk = self.writable_disk()?;
        let mut tree = self.tree.write();
        let now = Time::now();
        self.check_open()?;
        let mut transaction = tree.begin();
        let mut node = Node { owner: new.owner, ..Node::new(new.kind, new.mode, now) };
        if let Some(name) = name {
            let (parent, None) = pin_destination(&tree, &mut transaction, folder, name)? else {
                return refuse(Errno::EXIST);
            };
            if parent.mode & SETGID != 0 {
                inherit_group(&mut node, &parent);
            }
        }
        let is_file = node.kind == Kind::File;
        let ino = transaction.add(node)?;
        if is_file {
            disk.file(ino)?;
        }
        if let Some(name) = name {
            transaction.ops.extend([JournalOp::Link(folder, name.clone(), ino), JournalOp::Touch(folder, now)]);
        }
        if let Err(error) = self.commit(&mut tree, transaction, Reserve::Keep) {
            disk.remove(ino);
            return Err(error.into());
        }
        Ok(ino)
    }

    /// Gives a file a further name.
    pub(crate) fn link(&self, ino: Ino, folder: Ino, name: &Name) -> Result<(), TreeError> {
        self.check_writable()?;
        let mut tree = self.tree.write();
        let now = Time::now();
        let mut transaction = tree.begin();
        let (_, None) = pin_destination(&tree, &mut transaction, folder, name)? else { return refuse(Errno::EXIST) };
        let node = tree.pin(ino, &mut transaction)?;
        if node.is_folder() {
            return refuse(Errno::PERM);
        }
        transaction.ops.extend([
            JournalOp::Node(ino, Node { ctime: now, ..node }),
            JournalOp::Link(folder, name.clone(), ino),
            JournalOp::Touch(folder, now),
        ]);
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }

    /// Removes a file or an empty folder. A folder for which `goes_whole` is true is removed with all that is in it.
    pub(crate) fn remove(
        &self,
        folder: Ino,
        name: &Name,
        goes_whole: impl Fn(&Tree, Ino) -> bool,
    ) -> Result<(), TreeError> {
        self.check_writable()?;
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        let Some(ino) = tree.child(folder, &name.0)? else { return refuse(Errno::NOENT) };
        if tree.pin(ino, &mut transaction)?.is_folder() && !goes_whole(&tree, ino) {
            ensure_empty(&tree, ino)?;
        }
        touch_if_hardlinked(&tree, &mut transaction, ino, Time::now());
        transaction.ops.extend([removal_of(&tree, folder, name)?, JournalOp::Touch(folder, Time::now())]);
        Ok(self.commit(&mut tree, transaction, Reserve::MayUse)?)
    }

    /// Moves a name from one folder to another. Nothing is copied, whatever is moved.
    pub(crate) fn rename(
        &self,
        (old_folder, old_name): (Ino, &Name),
        (new_folder, new_name): (Ino, &Name),
        mode: RenameMode,
    ) -> Result<(), TreeError> {
        self.check_writable()?;
        let mut tree = self.tree.write();
        let now = Time::now();
        let mut transaction = tree.begin();
        let Some(ino) = tree.child(old_folder, &old_name.0)? else { return refuse(Errno::NOENT) };
        let (_, occupant) = pin_destination(&tree, &mut transaction, new_folder, new_name)?;
        let node = tree.pin(ino, &mut transaction)?;
        let occupant = match occupant {
            Some(other) => Some((other, tree.pin(other, &mut transaction)?)),
            None => None,
        };
        if let Some(op) = self.inherit_edited_state(&tree, old_folder, new_folder) {
            transaction.ops.push(op);
        }
        // A node that is moved is no longer where the plan has put it.
        let moved = |ino, node| JournalOp::Node(ino, Node { ctime: now, is_planned: false, ..node });
        match (occupant, mode) {
            (Some(_), RenameMode::NoReplace) => return refuse(Errno::EXIST),
            (None, RenameMode::Exchange(_)) => return refuse(Errno::NOENT),
            (Some((other, _)), _) if other == ino => return Ok(()),
            (_, RenameMode::Exchange(request)) if tree.exchanges.contains(&request) => return Ok(()),
            (Some((other, other_node)), RenameMode::Exchange(request)) => {
                transaction.ops.push(JournalOp::Exchanged(request));
                transaction
                    .ops
                    .extend([moved(other, other_node), JournalOp::Link(old_folder, old_name.clone(), other)]);
            }
            (replaced, _) => {
                if let Some((other, other_node)) = replaced {
                    touch_if_hardlinked(&tree, &mut transaction, other, now);
                    if other_node.is_folder() {
                        ensure_empty(&tree, other)?;
                    }
                }
                transaction.ops.push(removal_of(&tree, old_folder, old_name)?);
            }
        }
        transaction.ops.extend([
            moved(ino, node),
            JournalOp::Link(new_folder, new_name.clone(), ino),
            JournalOp::Touch(old_folder, now),
            JournalOp::Touch(new_folder, now),
        ]);
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }
}
