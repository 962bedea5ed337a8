//! Making, removing and moving names. The kernel has checked permissions and the kinds of file.

use rustix::io::Errno;

use super::journal::Reserve;
use super::{Overlay, refuse};
use crate::plan::path::MAX_COMPONENT;
use crate::tree::{Ino, JournalOp, Kind, Name, Node, Owner, Time, Transaction, Tree, TreeError};

const SETGID: u16 = 0o2000;

#[derive(Clone)]
pub(crate) struct NewNode {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    pub(crate) owner: Option<Owner>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    /// With a number that tells this request from all others.
    Exchange(u64),
}

/// The operation that takes a name from a folder.
fn unname(tree: &Tree, folder: Ino, name: &Name) -> Result<JournalOp, TreeError> {
    Ok(if tree.is_packed(folder, &name.0)? {
        JournalOp::Whiteout(folder, name.clone())
    } else {
        JournalOp::Erase(folder, name.clone())
    })
}

/// Dates a file that is losing one of several names.
fn losing_a_name(tree: &Tree, ino: Ino, now: Time) -> Option<JournalOp> {
    tree.inode(ino)
        .filter(|inode| inode.links > 1)
        .map(|inode| JournalOp::Node(ino, Node { ctime: now, ..inode.node.clone() }))
}

/// Pins a folder that is to gain a name, and returns its node and what has the name now.
fn destination(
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

fn ensure_empty(tree: &Tree, folder: Ino) -> Result<(), TreeError> {
    let mut is_empty = true;
    let listed = tree.list(folder, 0, |_, _, _| {
        is_empty = false;
        false
    });
    let has_lost_names = || tree.inode(folder).is_some_and(|inode| inode.entries.iter().any(|(_, ino)| ino.is_none()));
    match listed {
        // No package is worth a download to learn that it has files.
        Err(TreeError::NeedsFetch(_)) if tree.instance(folder).is_some() && !has_lost_names() => {
            refuse(Errno::NOTEMPTY)
        }
        Ok(()) if !is_empty => refuse(Errno::NOTEMPTY),
        listed => listed,
    }
}

impl Overlay {
    /// Without a name, it lasts until the kernel forgets it or it is given one.
    pub(crate) fn create(&self, folder: Ino, name: Option<&Name>, creation: NewNode) -> Result<Ino, TreeError> {
        let (disk, mut tree, now) = (self.writable_disk()?, self.tree.write(), Time::now());
        self.check_open()?;
        let mut transaction = tree.begin();
        let mut node = Node { owner: creation.owner, ..Node::new(creation.kind, creation.mode, now) };
        if let Some(name) = name {
            let (above, None) = destination(&tree, &mut transaction, folder, name)? else {
                return refuse(Errno::EXIST);
            };
            if above.mode & SETGID != 0 {
                let uid = node.owner.map_or(rustix::process::geteuid().as_raw(), |owner| owner.uid);
                node.owner = above.owner.map(|owner| Owner { uid, ..owner }).or(node.owner);
                node.mode |= if node.is_folder() { SETGID } else { 0 };
            }
        }
        let is_file = node.kind == Kind::File;
        let ino = transaction.add(node)?;
        if is_file {
            disk.file(ino)?;
        }
        transaction.ops.extend(
            name.into_iter()
                .flat_map(|name| [JournalOp::Link(folder, name.clone(), ino), JournalOp::Touch(folder, now)]),
        );
        self.commit(&mut tree, transaction, Reserve::Keep).inspect_err(|_| disk.remove(ino))?;
        Ok(ino)
    }

    pub(crate) fn link(&self, ino: Ino, folder: Ino, name: &Name) -> Result<(), TreeError> {
        let (_, mut tree, now) = (self.writable_disk()?, self.tree.write(), Time::now());
        let mut transaction = tree.begin();
        let (_, None) = destination(&tree, &mut transaction, folder, name)? else { return refuse(Errno::EXIST) };
        let node = tree.pin(ino, &mut transaction)?;
        if node.is_folder() {
            return refuse(Errno::PERM);
        }
        let node = JournalOp::Node(ino, Node { ctime: now, ..node });
        transaction.ops.extend([node, JournalOp::Link(folder, name.clone(), ino), JournalOp::Touch(folder, now)]);
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }

    /// Removes a file or an empty folder; or any folder that `goes_whole`.
    pub(crate) fn remove(
        &self,
        folder: Ino,
        name: &Name,
        goes_whole: impl Fn(&Tree, Ino) -> bool,
    ) -> Result<(), TreeError> {
        let (_, mut tree) = (self.writable_disk()?, self.tree.write());
        let mut transaction = tree.begin();
        let Some(ino) = tree.child(folder, &name.0)? else { return refuse(Errno::NOENT) };
        if tree.pin(ino, &mut transaction)?.is_folder() && !goes_whole(&tree, ino) {
            ensure_empty(&tree, ino)?;
        }
        transaction.ops.extend(losing_a_name(&tree, ino, Time::now()));
        transaction.ops.extend([unname(&tree, folder, name)?, JournalOp::Touch(folder, Time::now())]);
        Ok(self.commit(&mut tree, transaction, Reserve::MayUse)?)
    }

    /// Nothing is copied, whatever is moved.
    pub(crate) fn rename(&self, from: (Ino, &Name), to: (Ino, &Name), how: RenameMode) -> Result<(), TreeError> {
        let (_, mut tree, now) = (self.writable_disk()?, self.tree.write(), Time::now());
        let mut transaction = tree.begin();
        let Some(ino) = tree.child(from.0, &from.1.0)? else { return refuse(Errno::NOENT) };
        let (_, other) = destination(&tree, &mut transaction, to.0, to.1)?;
        let node = tree.pin(ino, &mut transaction)?;
        let other = other.map(|other| tree.pin(other, &mut transaction).map(|node| (other, node))).transpose()?;
        transaction.ops.extend(self.inherit_edited_state(&tree, from.0, to.0));
        // It is no longer where the plan has put it.
        let moved = |ino, node| JournalOp::Node(ino, Node { ctime: now, is_planned: false, ..node });
        match (other, how) {
            (Some(_), RenameMode::NoReplace) => return refuse(Errno::EXIST),
            (None, RenameMode::Exchange(_)) => return refuse(Errno::NOENT),
            (Some((other, _)), _) if other == ino => return Ok(()),
            (_, RenameMode::Exchange(request)) if tree.exchanges.contains(&request) => return Ok(()),
            (Some((other, node)), RenameMode::Exchange(request)) => {
                transaction.ops.push(JournalOp::Exchanged(request));
                transaction.ops.extend([moved(other, node), JournalOp::Link(from.0, from.1.clone(), other)]);
            }
            (other, _) => {
                transaction.ops.extend(other.as_ref().and_then(|(other, _)| losing_a_name(&tree, *other, now)));
                other.filter(|(_, node)| node.is_folder()).map(|(other, _)| ensure_empty(&tree, other)).transpose()?;
                transaction.ops.push(unname(&tree, from.0, from.1)?);
            }
        }
        transaction.ops.extend([moved(ino, node), JournalOp::Link(to.0, to.1.clone(), ino)]);
        transaction.ops.extend([from.0, to.0].map(|folder| JournalOp::Touch(folder, now)));
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }
}
