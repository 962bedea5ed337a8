//! Brings an overlay to the plan, keeping every edit or setting it aside. It fetches no package.
//!
//! A [`Pass`] walks the plan's outline and the overlay's tree side by side, and builds one transaction. A node that is
//! what the plan wants is kept, with its edits. Any other is replaced, and what was edited in it is set aside. What the
//! plan no longer has is removed, if an install or the package manager had put it there. A dry run makes the same pass,
//! and commits nothing.

use std::collections::HashSet;
use std::io;
use std::os::unix::fs::FileExt;

use super::Overlay;
use super::aside::Aside;
use super::journal::Reserve;
use super::packages::{self, FoundPackage, is_packed, tag_of, with_tag};
use crate::fs::protocol::{SyncOptions, SyncReport, set_aside_warning};
use crate::plan::layout::Role;
use crate::plan::outline::{Item, Kept, Outline};
use crate::plan::{Change, Package};
use crate::tree::{
    Ino, InodeEntry, Inside, JournalOp, Kind, Name, Node, Tag, Time, Transaction, Tree, descend, planned_time,
};

/// One walk over the plan and the tree. It changes neither, and only gathers what is to be done.
struct Pass<'a> {
    overlay: &'a Overlay,
    tree: &'a Tree,
    options: &'a SyncOptions,
    transaction: Transaction,
    report: SyncReport,
    /// The existing nodes that have been given their place: where they were, in a new folder, or set aside.
    kept: HashSet<Ino>,
    aside: Aside,
    /// The new files whose text the plan spells out, each with that text.
    texts: Vec<(Ino, &'a str)>,
}

/// A folder that is being brought to its outline.
struct Target {
    ino: Ino,
    /// The folder that has the children from before the sync. That is this folder, unless this one is new.
    old: Option<Ino>,
    /// The folder's path from the project's root.
    path: String,
    role: Role,
    inside: Inside,
    /// Whether the folder is in a package that can be read without fetching the packages nested in it.
    is_readable: bool,
}

impl Target {
    /// A folder that stays where it is, and that counts as being in no package.
    fn existing(ino: Ino, path: String, role: Role) -> Self {
        Self { ino, old: Some(ino), path, role, inside: None, is_readable: false }
    }

    /// Whether this pass has made the folder.
    fn is_new(&self) -> bool {
        self.old != Some(self.ino)
    }
}

/// A name that the plan has in a [`Target`].
struct Child<'a> {
    name: &'a str,
    wanted: &'a Outline<'a>,
    /// Its path from the project's root.
    path: String,
    role: Role,
    inside: Inside,
}

/// How an existing node compares with what the plan wants under its name.
enum Conformity {
    /// The node is what the plan wants, and is to have this tag.
    Right(Tag),
    /// The node is something else, but may stay.
    Tolerated,
    /// The node has to be replaced.
    Wrong,
}

/// What becomes of names that the plan does not have.
#[derive(PartialEq)]
enum Unplanned {
    Gone,
    Remains,
}

impl Overlay {
    /// Reports what [`sync`](Self::sync) would do, and changes nothing.
    pub(crate) fn dry_run(&self, outline: &Outline<'_>, options: &SyncOptions) -> io::Result<SyncReport> {
        Ok(Pass::run(self, &self.tree.read(), outline, options)?.report)
    }

    /// Brings the overlay to the outline, or fails and changes nothing. Beside the report, it returns the names whose
    /// meaning has changed, each with its folder, for the kernel to forget.
    pub(crate) fn sync(
        &self,
        outline: &Outline<'_>,
        options: &SyncOptions,
    ) -> io::Result<(SyncReport, Vec<(Ino, Name)>)> {
        let mut tree = self.tree.write();
        let Pass { mut transaction, report, texts, .. } = Pass::run(self, &tree, outline, options)?;
        let names = changed_names(&tree, &transaction);

        // Each folder whose names change gets a new mtime, unless it is a package's.
        let now = if self.is_writable() { Time::now() } else { planned_time(outline) };
        let folders: HashSet<_> =
            names.iter().map(|(folder, _)| *folder).filter(|&folder| tree.instance(folder).is_none()).collect();
        transaction.ops.extend(folders.into_iter().map(|folder| JournalOp::Touch(folder, now)));

        let text_files = Vec::from_iter(texts.iter().map(|(ino, _)| *ino));
        let committed = self.write_texts(&texts).and_then(|()| self.commit(&mut tree, transaction, Reserve::MayUse));
        if let Err(error) = committed {
            for ino in text_files {
                self.writable_disk()?.remove(ino);
            }
            return Err(error);
        }
        Ok((report, names))
    }

    fn write_texts(&self, texts: &[(Ino, &str)]) -> io::Result<()> {
        for (ino, text) in texts {
            self.writable_disk()?.file(*ino)?.write_all_at(text.as_bytes(), 0)?;
        }
        Ok(())
    }
}

/// The names that a transaction gives or takes in folders that exist already.
fn changed_names(tree: &Tree, transaction: &Transaction) -> Vec<(Ino, Name)> {
    let changed_name = |op: &JournalOp| match op {
        JournalOp::Link(folder, name, _) | JournalOp::Erase(folder, name) if tree.inode(*folder).is_some() => {
            Some((*folder, name.clone()))
        }
        _ => None,
    };
    transaction.ops.iter().filter_map(changed_name).collect()
}

impl<'a> Pass<'a> {
    fn run(
        overlay: &'a Overlay,
        tree: &'a Tree,
        outline: &'a Outline<'a>,
        options: &'a SyncOptions,
    ) -> io::Result<Self> {
        let mut pass = Self {
            overlay,
            tree,
            options,
            transaction: tree.begin(),
            report: SyncReport::default(),
            kept: HashSet::new(),
            aside: Aside::new(overlay.layout),
            texts: Vec::new(),
        };
        pass.sync_folder(&Target::existing(Ino::ROOT, overlay.point.clone(), Role::Root), outline)?;
        Ok(pass)
    }

    /// Brings a folder and all below it to the outline. The result says whether any name that the outline does not have
    /// remains in it.
    fn sync_folder(&mut self, target: &Target, outline: &'a Outline<'a>) -> io::Result<Unplanned> {
        for (name, wanted) in &outline.children {
            let child = self.describe_child(target, outline, name, wanted);
            self.sync_child(target, child)?;
        }
        let tree = self.tree;
        let mut outcome = Unplanned::Gone;
        let entries = tree.inode(target.ino).into_iter().flat_map(|inode| inode.entries.iter());
        for (name, ino) in entries.filter(|(name, _)| !outline.children.contains_key(&*name.text())) {
            let fate = match ino.and_then(|ino| Some((ino, tree.inode(ino)?))) {
                // A cache alone must not keep a folder that has lost its packages, since that could still be imported.
                Some(_)
                    if target.role == Role::Scope
                        && outline.children.is_empty()
                        && self.overlay.layout.is_cache(&name.0) =>
                {
                    self.transaction.ops.push(JournalOp::Erase(target.ino, name.clone()));
                    Unplanned::Gone
                }
                Some((ino, inode)) => self.clear_unplanned(target, name, ino, inode)?,
                // A whiteout is an edit.
                None => Unplanned::Remains,
            };
            if fate == Unplanned::Remains {
                outcome = Unplanned::Remains;
            }
        }
        Ok(outcome)
    }

    /// Works out the path and role of a name in `above`, whose outline is `outline`, and the package that it lies in.
    fn describe_child(
        &self,
        above: &Target,
        outline: &Outline<'_>,
        name: &'a str,
        wanted: &'a Outline<'a>,
    ) -> Child<'a> {
        let tree = self.tree;
        // A folder that was deleted, or that is in a package which something else has written, shows nothing of an
        // archive.
        let is_whiteout = tree.inode(above.ino).is_some_and(|inode| inode.entries.get(name.as_bytes()) == Some(None));
        let has_archive = |top: Ino| tree.inode(top).is_none() || tree.instance(top).is_some();
        Child {
            name,
            wanted,
            path: format!("{}/{name}", above.path),
            role: self.overlay.layout.role_of_child(above.role, name.as_bytes(), matches!(wanted.item, Item::Folder)),
            inside: descend(outline, above.ino, &above.inside, name)
                .filter(|(top, _)| !is_whiteout && has_archive(*top)),
        }
    }

    /// Makes one of the plan's names lead to what the plan wants, by keeping the node that it had or by making another.
    fn sync_child(&mut self, above: &Target, child: Child<'a>) -> io::Result<()> {
        let tree = self.tree;
        let found = above.old.and_then(|old| tree.inode_child(old, child.name));
        let Some((ino, inode)) = found else { return self.replace(above, child, None) };
        // A merged folder belongs to the package that is being replaced, and does not move to the new one.
        if above.is_new() && matches!(child.wanted.item, Item::Folder) {
            return self.replace(above, child, found);
        }
        match self.compare(&child.path, ino, inode, child.wanted) {
            Conformity::Wrong => self.replace(above, child, found),
            Conformity::Tolerated => {
                self.keep(above, child.name, ino);
                Ok(())
            }
            Conformity::Right(tag) => {
                self.keep(above, child.name, ino);
                self.update_kept(above, child, ino, inode, tag)
            }
        }
    }

    /// Keeps an existing node under its name, and moves it over if its folder is new.
    fn keep(&mut self, above: &Target, name: &str, ino: Ino) {
        self.kept.insert(ino);
        if let Some(old) = above.old
            && above.is_new()
        {
            self.transaction.ops.push(JournalOp::Erase(old, Name::new(name)));
            self.transaction.ops.push(JournalOp::Link(above.ino, Name::new(name), ino));
        }
    }

    /// Marks a node that is what the plan wants as the install's, gives it its tag, and syncs what is below it.
    fn update_kept(
        &mut self,
        above: &Target,
        child: Child<'a>,
        ino: Ino,
        inode: &InodeEntry,
        tag: Tag,
    ) -> io::Result<()> {
        let Child { wanted, path, role, inside, .. } = child;
        let tree = self.tree;
        let node = Node { is_planned: !is_packed(ino, inode) || inode.node.is_planned, ..with_tag(&inode.node, tag) };
        if node != inode.node {
            self.transaction.ops.push(JournalOp::Node(ino, node));
        }
        let instance = tree.instance(ino);
        if let Some(instance) = instance
            && above.is_readable
            && !instance.source.package.is_commands()
            && !tree.fetcher.store.has(&instance.source.package)
        {
            self.report.needed.push(instance.slot.key);
        }
        let is_open = matches!(wanted.item, Item::Place(..)) && instance.is_none_or(|instance| instance.is_open());
        let old = inode.node.is_folder().then_some(ino);
        self.sync_folder(&Target { ino, old, path, role, inside, is_readable: above.is_readable || is_open }, wanted)?;
        Ok(())
    }

    /// Makes what the plan wants under a name, and saves the edits in the node that was `found` there. What is still
    /// right below that node is moved into the new one.
    fn replace(&mut self, above: &Target, child: Child<'a>, found: Option<(Ino, &InodeEntry)>) -> io::Result<()> {
        let ino = self.add_node(above, &child)?;
        let Child { name, wanted, path, role, inside } = child;
        self.transaction.ops.push(JournalOp::Link(above.ino, Name::new(name), ino));
        // A new folder is reported once, and not again for each name in it.
        if !above.is_new() {
            let change = if found.is_some() { Change::Modified } else { Change::Missing };
            self.report.changes.push((path.clone(), change));
        }
        let old = found.filter(|(_, inode)| inode.node.is_folder()).map(|(ino, _)| ino);
        let target = Target { ino, old, path, role, inside, is_readable: above.is_readable };
        self.sync_folder(&target, wanted)?;

        let Some((replaced, inode)) = found else { return Ok(()) };
        if !above.is_new() {
            // The new node has taken its name.
            self.save_edits(None, &target.path, role, replaced, inode)?;
        } else if role == Role::Package {
            let old_folder = above.old.unwrap_or(above.ino);
            self.save_edits(Some((old_folder, &Name::new(name))), &target.path, role, replaced, inode)?;
        }
        Ok(())
    }

    /// Adds the node that the plan wants for a child, without its name and without what is below it.
    fn add_node(&mut self, above: &Target, child: &Child<'a>) -> io::Result<Ino> {
        let patches = self.options.patches.as_ref().and_then(|all| all.get(&child.path).copied());
        let tag = patches.is_some().then(|| Box::new(Tag { patches, ..Tag::default() }));
        let ino = self.transaction.add_planned(child.wanted, &child.inside, tag)?;
        match child.wanted.item {
            Item::Text(text, _) => self.texts.push((ino, text)),
            Item::Place(_, package) if above.is_readable && !package.is_commands() => {
                self.report.needed.push(package.digest.key());
            }
            _ => {}
        }
        Ok(ino)
    }

    /// Compares the node at `path` with what the plan wants there.
    fn compare(&self, path: &str, ino: Ino, inode: &InodeEntry, wanted: &Outline<'_>) -> Conformity {
        if self.options.displaces(path) {
            return Conformity::Wrong;
        }
        let node = &inode.node;
        let has_archive = self.tree.instance(ino).is_some();
        match (&wanted.item, &node.kind) {
            (Item::Folder, _) if node.is_folder() && !has_archive && node.tag.is_none() => {
                Conformity::Right(tag_of(inode))
            }
            (Item::Link(wanted), Kind::Link(text)) if *text.0 == *wanted.as_bytes() => Conformity::Right(tag_of(inode)),
            (Item::Text(text, _), Kind::File) if self.has_text(ino, text) && node.is_planned => {
                Conformity::Right(tag_of(inode))
            }
            (Item::Text(_, Kept::IfListedRight), _) if self.options.is_listed_right && !node.is_planned => {
                Conformity::Tolerated
            }
            (Item::Text(_, Kept::Always), _) if !node.is_planned => Conformity::Tolerated,
            (Item::Place(place, package), Kind::Folder) if !place.is_file() && !is_packed(ino, inode) => {
                self.compare_package(path, ino, inode, wanted, package)
            }
            (Item::Place(place, package), Kind::Packed | Kind::File) if place.is_file() && has_archive => {
                self.compare_package(path, ino, inode, wanted, package)
            }
            // Editors save a file by renaming a new one over it. Another installer's file is among the superseded.
            (Item::Place(place, _), Kind::File) if place.is_file() && ino == ino.top() && !node.is_planned => {
                Conformity::Tolerated
            }
            _ => self.mismatch(node),
        }
    }

    fn has_text(&self, file: Ino, text: &str) -> bool {
        self.overlay.read_own_bytes(file, 0, text.len() as u64 + 1).is_ok_and(|bytes| bytes == text.as_bytes())
    }

    /// Decides about a node that is not what the plan wants. If no install made it, only a strict sync replaces it. In a
    /// merged root any sync does, since a package is there with all of its places or not at all.
    fn mismatch(&self, node: &Node) -> Conformity {
        let is_strict = self.options.is_strict || self.overlay.layout.is_merged;
        if is_strict || node.is_planned { Conformity::Wrong } else { Conformity::Tolerated }
    }

    /// Compares a node of the right kind with the package that the plan places at `path`.
    fn compare_package(
        &self,
        path: &str,
        ino: Ino,
        inode: &InodeEntry,
        wanted: &Outline<'_>,
        package: &Package,
    ) -> Conformity {
        let instance = self.tree.instance(ino);
        let tag = tag_of(inode);
        let key = package.digest.key();
        let tagged_key = if inode.node.is_planned { tag.key } else { None };
        let listed_key = self.options.listed.get(path).copied();
        let is_another_package = match instance.map(|instance| instance.slot.key).or(tagged_key).or(listed_key) {
            Some(found) => found != key,
            // A folder that was put there by hand is taken for the package. A package manager's folder, which has a
            // baseline, must say what it is, and so must any folder in a merged root.
            None => tag.baseline.is_some() || self.overlay.layout.is_merged,
        };
        if is_another_package {
            return self.mismatch(&inode.node);
        }

        let patches = self.options.patches.as_ref().map_or(tag.patches, |all| all.get(path).copied());
        let is_outdated = instance.is_some_and(|instance| !instance.is_as_planned(wanted, &self.overlay.fetcher))
            || tag.patches != patches
            || tag.build.is_broken;
        // A package whose script was cut off is always replaced. An outdated one stays if it has been edited.
        if tag.build.is_running || (is_outdated && !self.overlay.is_edited(self.tree, ino, inode)) {
            return Conformity::Wrong;
        }
        Conformity::Right(Tag { key: instance.is_none().then_some(key), patches, ..tag })
    }

    /// Removes a name that the plan does not have, if an install or the package manager has left it. All else is an
    /// edit, and stays.
    fn clear_unplanned(&mut self, above: &Target, name: &Name, ino: Ino, inode: &InodeEntry) -> io::Result<Unplanned> {
        const NOTHING: &Outline<'_> = &Outline::EMPTY;
        let role = packages::role_of(self.overlay.layout, self.tree, above.role, name, ino);
        let path = format!("{}/{}", above.path, name.text());

        // A folder that only holds packages is cleared name by name, and goes if that empties it.
        let may_hold_packages = role.holds_packages() || (role == Role::Package && is_packed(ino, inode));
        if inode.node.is_folder() && may_hold_packages && self.tree.instance(ino).is_none() {
            let changes_before = self.report.changes.len();
            let is_empty = self.sync_folder(&Target::existing(ino, path, role), NOTHING)? == Unplanned::Gone;
            let has_lost_names = self.report.changes.len() > changes_before;
            if is_empty && ino == ino.top() && (inode.node.is_planned || has_lost_names) {
                self.transaction.ops.push(JournalOp::Erase(above.ino, name.clone()));
                return Ok(Unplanned::Gone);
            }
            return Ok(Unplanned::Remains);
        }

        if !self.is_to_go(above, &path, role, &inode.node) {
            return Ok(Unplanned::Remains);
        }
        self.transaction.ops.push(JournalOp::Erase(above.ino, name.clone()));
        self.save_edits(None, &path, role, ino, inode)?;
        self.report.changes.push((path, Change::Added));
        Ok(Unplanned::Gone)
    }

    /// Whether a node that the plan does not have is an install's or is to be undone. A strict sync also removes a
    /// package that the inventory lists, and the commands that lead into one.
    fn is_to_go(&self, above: &Target, path: &str, role: Role, node: &Node) -> bool {
        if node.is_planned || self.options.displaces(path) {
            return true;
        }
        let is_listed = |path: &str| self.options.is_strict && self.options.listed.contains_key(path);
        match &node.kind {
            // A backup of an unmounted folder brings stubs.
            Kind::Link(text) if role == Role::Bin && *text.0 == *super::stubs::SCRIPT.as_bytes() => true,
            Kind::Link(text) if role == Role::Bin => {
                let bins = self.overlay.layout.bins;
                let target = above.path.replace(bins, "") + text.text().trim_start_matches("../");
                // The packages above the command's own root do not count.
                let is_below_the_root = |folder: &&str| folder.len() + bins.len() > above.path.len();
                crate::plan::path::lineage(&target).filter(is_below_the_root).any(is_listed)
            }
            Kind::Folder => is_listed(path),
            _ => false,
        }
    }

    /// Sets aside a node that has to go if it has been edited, and otherwise the edited packages that are nested in it.
    /// `old_name` is the folder and the name that the node still has, or `None` if the transaction has taken that away.
    fn save_edits(
        &mut self,
        old_name: Option<(Ino, &Name)>,
        path: &str,
        role: Role,
        ino: Ino,
        inode: &InodeEntry,
    ) -> io::Result<()> {
        let Self { overlay, tree, options, .. } = *self;
        let must_be_saved =
            |path: &str, ino, inode: &InodeEntry| !options.drops(path) && overlay.is_edited(tree, ino, inode);
        match &inode.node.kind {
            // A link has nothing to save, but a user's link in a package's place is worth a warning.
            Kind::Link(text) => {
                if role == Role::Package
                    && !overlay.layout.is_cells_link(path, &text.text())
                    && must_be_saved(path, ino, inode)
                {
                    let warning = format!("{path} was a link to {}, and is now what the lock says", text.text());
                    self.report.warnings.push(warning);
                }
                return Ok(());
            }
            // These are the package manager's own files.
            Kind::File if matches!(role, Role::Other | Role::Cell) => return Ok(()),
            Kind::Folder if matches!(role, Role::Bins | Role::ServedBins) => return Ok(()),
            _ => {}
        }
        if must_be_saved(path, ino, inode) {
            return self.set_aside(old_name, path, ino);
        }
        let is_folder_to_save = |found: &FoundPackage<'_>| {
            found.inode.node.is_folder() && must_be_saved(&found.path, found.ino, found.inode)
        };
        let nested = packages::below(overlay.layout, tree, (ino, path, role), |found| {
            !self.kept.contains(&found.ino) && !is_folder_to_save(found)
        });
        for found in nested.iter().filter(|found| is_folder_to_save(found)) {
            self.set_aside(Some((found.folder, found.name)), &found.path, found.ino)?;
        }
        Ok(())
    }

    /// Moves a node to the set-aside folder and warns of that, unless this pass has already given it a place.
    fn set_aside(&mut self, old_name: Option<(Ino, &Name)>, path: &str, ino: Ino) -> io::Result<()> {
        if !self.kept.insert(ino) {
            return Ok(());
        }
        if let Some((folder, name)) = old_name {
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
