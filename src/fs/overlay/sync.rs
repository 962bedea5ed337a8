//! Brings an overlay to the plan, keeping every edit or setting it aside. It needs no package.

use std::collections::HashSet;
use std::io;
use std::os::unix::fs::FileExt;

use super::Overlay;
use super::aside::Aside;
use super::journal::Reserve;
use super::packages::{self, is_packed, tag_of, with_tag};
use crate::fs::protocol::{SyncOptions, SyncReport, set_aside_warning};
use crate::plan::Change;
use crate::plan::layout::Role;
use crate::plan::outline::{Item, Kept, Outline};
use crate::tree::{
    Ino, InodeEntry, Inside, JournalOp, Kind, Name, Node, Tag, Time, Transaction, Tree, descend, planned_time,
};

struct Pass<'a> {
    overlay: &'a Overlay,
    tree: &'a Tree,
    options: &'a SyncOptions,
    transaction: Transaction,
    report: SyncReport,
    /// What has been given its place, here or in a new folder.
    kept: HashSet<Ino>,
    aside: Aside,
    /// The files that have to be written.
    texts: Vec<(Ino, &'a str)>,
}

/// A folder that is being filled.
struct Target {
    ino: Ino,
    /// The folder that has its old children: itself, unless it is new.
    old: Option<Ino>,
    path: String,
    role: Role,
    inside: Inside,
    /// It is in a package that can be read without fetching what is nested in it.
    is_readable: bool,
}

enum Conformity {
    /// It is what the plan wants, with this tag.
    Right(Tag),
    /// It is not, and may stay.
    Tolerated,
    Wrong,
}

impl Overlay {
    /// What `sync` would do.
    pub(crate) fn dry_run(&self, outline: &Outline<'_>, options: &SyncOptions) -> io::Result<SyncReport> {
        Ok(Pass::run(self, &self.tree.read(), outline, options)?.report)
    }

    /// Also returns the names whose meaning has changed, each with its folder.
    pub(crate) fn sync(
        &self,
        outline: &Outline<'_>,
        options: &SyncOptions,
    ) -> io::Result<(SyncReport, Vec<(Ino, Name)>)> {
        let mut tree = self.tree.write();
        let Pass { mut transaction, report, texts, .. } = Pass::run(self, &tree, outline, options)?;
        let renamed = |op: &JournalOp| match op {
            JournalOp::Link(folder, name, _) | JournalOp::Erase(folder, name) => {
                tree.inode(*folder).map(|_| (*folder, name.clone()))
            }
            _ => None,
        };
        let names: Vec<_> = transaction.ops.iter().filter_map(renamed).collect();
        let now = if self.is_writable() { Time::now() } else { planned_time(outline) };
        let folders: HashSet<_> =
            names.iter().map(|(folder, _)| *folder).filter(|&it| tree.instance(it).is_none()).collect();
        transaction.ops.extend(folders.into_iter().map(|folder| JournalOp::Touch(folder, now)));
        let write = |(ino, text): &(Ino, &str)| self.writable_disk()?.file(*ino)?.write_all_at(text.as_bytes(), 0);
        let (texts, written) = (Vec::from_iter(texts.iter().map(|(ino, _)| *ino)), texts.iter().try_for_each(write));
        let committed = written.and_then(|()| self.commit(&mut tree, transaction, Reserve::MayUse));
        for ino in texts.into_iter().filter(|_| committed.is_err()) {
            self.writable_disk()?.remove(ino);
        }
        committed.map(|()| (report, names))
    }
}

impl<'a> Pass<'a> {
    fn run(
        overlay: &'a Overlay,
        tree: &'a Tree,
        outline: &'a Outline<'a>,
        options: &'a SyncOptions,
    ) -> io::Result<Self> {
        let (transaction, report, kept) = (tree.begin(), SyncReport::default(), HashSet::new());
        let mut pass = Self {
            overlay,
            tree,
            options,
            transaction,
            report,
            kept,
            aside: Aside::new(overlay.layout),
            texts: Vec::new(),
        };
        let (ino, path, role) = (Ino::ROOT, overlay.point.clone(), Role::Root);
        pass.fill(&Target { ino, old: Some(ino), path, role, inside: None, is_readable: false }, outline)?;
        Ok(pass)
    }

    /// Returns whether anything that the plan does not have is left in it.
    fn fill(&mut self, target: &Target, outline: &'a Outline<'a>) -> io::Result<bool> {
        for (name, wanted) in &outline.children {
            self.place(target, outline, name, wanted)?;
        }
        let (tree, mut is_used) = (self.tree, false);
        let entries = tree.inode(target.ino).into_iter().flat_map(|inode| inode.entries.iter());
        for (name, ino) in entries.filter(|(name, _)| !outline.children.contains_key(&*name.text())) {
            is_used |= match ino.and_then(|ino| Some((ino, tree.inode(ino)?))) {
                Some((ino, inode)) => !self.clear(target, name, ino, inode)?,
                None => true,
            };
        }
        Ok(is_used)
    }

    fn place(&mut self, above: &Target, outline: &Outline<'_>, name: &str, wanted: &'a Outline<'a>) -> io::Result<()> {
        let (tree, path, role) = (
            self.tree,
            format!("{}/{name}", above.path),
            self.overlay.layout.role_of_child(above.role, name.as_bytes()),
        );
        let (found, is_in_place) =
            (above.old.and_then(|old| tree.inode_child(old, name)), above.old == Some(above.ino));
        // A folder that something else has written, or that was deleted, shows nothing of a package.
        let is_hidden = tree.inode(above.ino).is_some_and(|inode| inode.entries.get(name.as_bytes()) == Some(None));
        let inside = descend(outline, above.ino, &above.inside, name)
            .filter(|(top, _)| !is_hidden && (tree.inode(*top).is_none() || tree.instance(*top).is_some()));
        let conformity = match found {
            // A merged folder belongs to the package that is being replaced.
            Some(_) if !is_in_place && matches!(wanted.item, Item::Folder) => Conformity::Wrong,
            Some((ino, inode)) => self.compare(&path, ino, inode, wanted),
            None => Conformity::Wrong,
        };
        let old = found.filter(|(_, inode)| inode.node.is_folder()).map(|(ino, _)| ino);
        let (Some((ino, inode)), Conformity::Right(_) | Conformity::Tolerated) = (found, &conformity) else {
            let ino = self.add(&path, wanted, &inside, above.is_readable)?;
            self.transaction.ops.push(JournalOp::Link(above.ino, Name::new(name), ino));
            if is_in_place {
                self.report.changes.push((path.clone(), found.map_or(Change::Missing, |_| Change::Modified)));
            }
            let target = Target { ino, old, path, role, inside, is_readable: above.is_readable };
            self.fill(&target, wanted)?;
            return found.filter(|_| is_in_place || role == Role::Package).map_or(Ok(()), |(ino, inode)| {
                self.retire(
                    (above.old.unwrap_or(above.ino), &Name::new(name)),
                    &target.path,
                    role,
                    ino,
                    inode,
                    is_in_place,
                )
            });
        };
        self.kept.insert(ino);
        if let Some(old) = above.old.filter(|_| !is_in_place) {
            self.transaction
                .ops
                .extend([JournalOp::Erase(old, Name::new(name)), JournalOp::Link(above.ino, Name::new(name), ino)]);
        }
        let Conformity::Right(tag) = conformity else { return Ok(()) };
        let node = Node { is_planned: !is_packed(ino, inode) || inode.node.is_planned, ..with_tag(&inode.node, tag) };
        self.transaction.ops.extend((node != inode.node).then_some(JournalOp::Node(ino, node)));
        let lacking = tree.instance(ino).filter(|it| {
            above.is_readable && !it.source.package.is_commands() && !tree.fetcher.store.has(&it.source.package)
        });
        self.report.needed.extend(lacking.map(|instance| instance.slot.key));
        let is_open =
            matches!(wanted.item, Item::Place(..)) && tree.instance(ino).is_none_or(|instance| instance.is_open());
        self.fill(&Target { ino, old, path, role, inside, is_readable: above.is_readable || is_open }, wanted).map(drop)
    }

    fn add(&mut self, path: &str, wanted: &'a Outline<'a>, inside: &Inside, is_needed: bool) -> io::Result<Ino> {
        let tag =
            Tag { patches: self.options.patches.as_ref().and_then(|all| all.get(path).copied()), ..Tag::default() };
        let ino = self.transaction.add_planned(wanted, inside, (tag != Tag::default()).then(|| tag.into()))?;
        match wanted.item {
            Item::Text(text, _) => self.texts.push((ino, text)),
            Item::Place(_, package) if is_needed && !package.is_commands() => {
                self.report.needed.push(package.digest.key())
            }
            _ => {}
        }
        Ok(ino)
    }

    fn compare(&self, path: &str, ino: Ino, inode: &InodeEntry, wanted: &Outline<'_>) -> Conformity {
        let (node, instance, old) = (&inode.node, self.tree.instance(ino), tag_of(inode));
        let otherwise =
            if self.options.is_strict || node.is_planned { Conformity::Wrong } else { Conformity::Tolerated };
        let package = match (&wanted.item, &node.kind) {
            _ if self.options.undo.paths.contains(path) => return Conformity::Wrong,
            (Item::Folder, _) if node.is_folder() && instance.is_none() && node.tag.is_none() => {
                return Conformity::Right(old);
            }
            (Item::Link(wanted), Kind::Link(text)) if *text.0 == *wanted.as_bytes() => return Conformity::Right(old),
            (Item::Text(wanted, _), Kind::File)
                if self
                    .overlay
                    .read_own_bytes(ino, 0, wanted.len() as u64 + 1)
                    .is_ok_and(|it| it == wanted.as_bytes())
                    && node.is_planned =>
            {
                return Conformity::Right(old);
            }
            (Item::Text(_, Kept::IfListedRight), _) if self.options.is_listed_right && !node.is_planned => {
                return Conformity::Tolerated;
            }
            (Item::Text(_, Kept::Always), _) if !node.is_planned => return Conformity::Tolerated,
            (Item::Place(place, package), Kind::Folder) if !place.is_file() && !is_packed(ino, inode) => package,
            (Item::Place(place, package), Kind::Packed | Kind::File) if place.is_file() && instance.is_some() => {
                package
            }
            _ => return otherwise,
        };
        let (key, patches) =
            (package.digest.key(), self.options.patches.as_ref().map_or(old.patches, |all| all.get(path).copied()));
        let own_key = old.key.filter(|_| node.is_planned).or(self.options.listed.get(path).copied());
        // A folder that was put there by hand is taken for the package; a package manager's must say what it is.
        if instance.map(|instance| instance.slot.key).or(own_key).map_or(old.baseline.is_some(), |found| found != key) {
            return otherwise;
        }
        let is_outdated = instance.is_some_and(|instance| !instance.is_as_planned(wanted, &self.overlay.fetcher))
            || old.patches != patches
            || old.build.is_broken;
        match old.build.is_running || (is_outdated && !self.overlay.is_edited(self.tree, ino, inode)) {
            true => Conformity::Wrong,
            false => Conformity::Right(Tag { key: instance.is_none().then_some(key), patches, ..old }),
        }
    }

    /// Removes what an install or the package manager has left, and the plan no longer has. All
    /// else is an edit, and stays. Returns whether it is gone.
    fn clear(&mut self, above: &Target, name: &Name, ino: Ino, inode: &InodeEntry) -> io::Result<bool> {
        const NOTHING: &Outline<'_> = &Outline::EMPTY;
        let (role, path) =
            (self.overlay.layout.role_of_child(above.role, &name.0), format!("{}/{}", above.path, name.text()));
        let is_listed = |path: &str| self.options.is_strict && self.options.listed.contains_key(path);
        let is_frame = role.holds_packages() || (role == Role::Package && is_packed(ino, inode));
        let is_gone = match &inode.node.kind {
            _ if inode.node.is_folder() && is_frame && self.tree.instance(ino).is_none() => {
                let count = self.report.changes.len();
                let target = Target { ino, old: Some(ino), path, role, inside: None, is_readable: false };
                let is_empty = !self.fill(&target, NOTHING)?;
                let is_gone =
                    is_empty && ino == ino.top() && (inode.node.is_planned || self.report.changes.len() > count);
                self.transaction.ops.extend(is_gone.then(|| JournalOp::Erase(above.ino, name.clone())));
                return Ok(is_gone);
            }
            _ if inode.node.is_planned || self.options.undo.paths.contains(&path) => true,
            // A backup of an unmounted folder brings these.
            Kind::Link(text) if role == Role::Bin && *text.0 == *super::stubs::SCRIPT.as_bytes() => true,
            Kind::Link(text) if role == Role::Bin => {
                let target = above.path.replace(self.overlay.layout.bins, "") + text.text().trim_start_matches("../");
                crate::plan::path::lineage(&target)
                    .filter(|it| it.len() + self.overlay.layout.bins.len() > above.path.len())
                    .any(is_listed)
            }
            Kind::Folder => is_listed(&path),
            _ => false,
        };
        if is_gone {
            self.transaction.ops.push(JournalOp::Erase(above.ino, name.clone()));
            self.retire((above.ino, name), &path, role, ino, inode, true)?;
            self.report.changes.push((path, Change::Added));
        }
        Ok(is_gone)
    }

    /// Saves the edits in something that has to go. With `is_unnamed`, it has lost its name already.
    fn retire(
        &mut self,
        at: (Ino, &Name),
        path: &str,
        role: Role,
        ino: Ino,
        inode: &InodeEntry,
        is_unnamed: bool,
    ) -> io::Result<()> {
        let (overlay, tree, undo) = (self.overlay, self.tree, &self.options.undo);
        let is_saved = |path: &str, ino, inode: &InodeEntry| {
            !(undo.is_for_good && undo.paths.contains(path)) && overlay.is_edited(tree, ino, inode)
        };
        match &inode.node.kind {
            Kind::Link(text)
                if role == Role::Package
                    && !overlay.layout.is_cells_link(path, &text.text())
                    && is_saved(path, ino, inode) =>
            {
                let warning = format!("{path} was a link to {}, and is now what the lock says", text.text());
                self.report.warnings.push(warning);
                return Ok(());
            }
            Kind::Link(_) => return Ok(()),
            // The package manager's own files.
            Kind::File if matches!(role, Role::Other | Role::Cell) => return Ok(()),
            Kind::Folder if matches!(role, Role::Bins | Role::ServedBins) => return Ok(()),
            _ if is_saved(path, ino, inode) => return self.set_aside(Some(at).filter(|_| !is_unnamed), path, ino),
            _ => {}
        }
        let is_saved = |found: &packages::FoundPackage<'_>| {
            found.inode.node.is_folder() && is_saved(&found.path, found.ino, found.inode)
        };
        let nested = packages::below(overlay.layout, tree, (ino, path, role), |found| {
            !self.kept.contains(&found.ino) && !is_saved(found)
        });
        for found in nested.iter().filter(|found| is_saved(found)) {
            self.set_aside(Some((found.folder, found.name)), &found.path, found.ino)?;
        }
        Ok(())
    }

    fn set_aside(&mut self, at: Option<(Ino, &Name)>, path: &str, ino: Ino) -> io::Result<()> {
        if !self.kept.insert(ino) {
            return Ok(());
        }
        if let Some((folder, name)) = at {
            self.transaction.ops.push(JournalOp::Erase(folder, name.clone()));
        }
        if let Some(inode) = self.tree.inode(ino) {
            self.transaction.ops.push(JournalOp::Node(ino, Node { is_planned: false, ..inode.node.clone() }));
        }
        let place = self.aside.add(self.tree, &mut self.transaction, path, ino)?;
        self.report.warnings.push(set_aside_warning(path, &format!("{}/{place}", self.overlay.point)));
        Ok(())
    }
}
