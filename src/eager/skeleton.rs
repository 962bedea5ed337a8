//! The skeleton of an eager install: its real folders down to each top-level package, and the links in them.
//!
//! Those are the roots with their scopes and folders of commands, and `.mochi/deps`. A [`Skeleton`] is what the plan
//! wants there, and a [`SkeletonDiff`] is how the disk differs from that.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::FileType;
use std::io;
use std::path::Path;

use crate::basics::disk::{self, IfFound};
use crate::error::Result;
use crate::fs::protocol::STAGING;
use crate::plan::layout::{Layout, LayoutOf, SERVED_BINS};
use crate::plan::outline::{Item, Outline};
use crate::plan::path::lineage;
use crate::plan::{Change, Plan, RelPath};
use crate::platform;

/// What the plan wants at one name in a folder of the skeleton.
enum Wanted<'a> {
    Folder,
    /// A link, with its text.
    Link(String),
    /// A top-level package, with the path of its place in the plan.
    Package(&'a RelPath),
    /// A private copy, the inventory or a note, which is written elsewhere.
    LeftAlone,
}

/// The folders and links that a plan wants around its top-level packages.
pub(crate) struct Skeleton<'a> {
    /// Each folder's path from the project's root, and its entries. A folder comes before those inside it.
    folders: Vec<(String, BTreeMap<&'a str, Wanted<'a>>)>,
    plan: &'a Plan,
    layout_of: LayoutOf,
}

/// How the disk differs from a skeleton. Paths are relative to the project's root.
pub(crate) struct SkeletonDiff<'a> {
    layout_of: LayoutOf,
    /// What is on disk, and is either in the way or no part of the plan.
    pub(crate) strays: Vec<String>,
    pub(crate) missing_folders: BTreeSet<String>,
    /// The links that are missing or wrong, each with the text that it should have.
    pub(crate) missing_links: Vec<(String, String)>,
    /// Every top-level package, whether it is on disk or not, with the path of its place in the plan.
    pub(crate) packages: Vec<(String, &'a RelPath)>,
}

impl<'a> Skeleton<'a> {
    pub(crate) fn new(plan: &'a Plan, layout_of: LayoutOf) -> Result<Self> {
        Ok(Self::of(plan, layout_of, &plan.outlines()?))
    }

    /// The skeleton of just the link folders, which are on disk while the rest of the plan is mounted.
    pub(crate) fn of_link_folders(plan: &'a Plan, layout_of: LayoutOf) -> Result<Self> {
        Ok(Self::of(plan, layout_of, &plan.link_folder_outlines()?))
    }

    fn of(plan: &'a Plan, layout_of: LayoutOf, tops: &BTreeMap<&str, Outline<'a>>) -> Self {
        let mut skeleton = Self { folders: Vec::new(), plan, layout_of };
        for (top, outline) in tops {
            skeleton.add((*top).into(), outline);
        }
        skeleton
    }

    pub(crate) fn folders(&self) -> impl Iterator<Item = &str> {
        self.folders.iter().map(|(path, _)| path.as_str())
    }

    /// Adds a folder, and the folders below it that are not in a package.
    fn add(&mut self, folder: String, outline: &Outline<'a>) {
        let wanted = |child: &Outline<'a>| match &child.item {
            Item::Folder => Wanted::Folder,
            Item::Link(text) => Wanted::Link(text.clone()),
            Item::Place(place, _) if !self.plan.unplugged.contains(&place.path) => Wanted::Package(&place.path),
            Item::Place(..) | Item::Text(..) => Wanted::LeftAlone,
        };
        let children = outline.children.iter().map(|(&name, child)| (name, wanted(child))).collect();
        self.folders.push((folder.clone(), children));
        for (name, child) in outline.children.iter().filter(|(_, child)| matches!(child.item, Item::Folder)) {
            self.add(format!("{folder}/{name}"), child);
        }
    }

    /// Compares the skeleton with the project at `root`. It only reads, and never through a link, which could lead out
    /// of the project.
    pub(crate) fn diff(&self, root: &Path) -> io::Result<SkeletonDiff<'a>> {
        let mut diff = SkeletonDiff {
            layout_of: self.layout_of,
            strays: Vec::new(),
            missing_folders: BTreeSet::new(),
            missing_links: Vec::new(),
            packages: Vec::new(),
        };
        for (folder, children) in &self.folders {
            let layout = (self.layout_of)(folder);
            let mut present = diff.list_or_note_missing(root, folder)?;
            for (&name, wanted) in children {
                let path = format!("{folder}/{name}");
                let is_present = present.remove(name).is_some();
                match wanted {
                    Wanted::Folder | Wanted::LeftAlone => {}
                    Wanted::Package(planned) => diff.packages.push((path, planned)),
                    Wanted::Link(text) => {
                        for shim in shim_names(layout, folder, name) {
                            present.remove(&shim);
                        }
                        if !is_present {
                            diff.missing_links.push((path, text.clone()));
                        } else if !has_link(layout, &root.join(&path), text) {
                            diff.strays.push(path.clone());
                            diff.missing_links.push((path, text.clone()));
                        }
                    }
                }
            }
            // The names that are left are not in the plan.
            for name in present.into_keys().filter(|name| is_ours(layout, name) && !layout.is_cache(name.as_bytes())) {
                let path = format!("{folder}/{name}");
                let holds_unplugged = self.plan.unplugged.iter().any(|kept| kept.below(&path).is_some());
                if !holds_unplugged {
                    diff.strays.push(path);
                }
            }
        }
        Ok(diff)
    }
}

/// The further names that the link `name` takes in its folder. There are some only for a command on Windows.
pub(super) fn shim_names(layout: &Layout, folder: &str, name: &str) -> impl Iterator<Item = String> {
    let is_command = folder.trim_end_matches('/').ends_with(layout.bins);
    let suffixes = if is_command { &platform::BIN_SUFFIXES[1..] } else { &[] };
    suffixes.iter().map(move |suffix| format!("{name}{suffix}"))
}

/// Whether an install may remove what has this name in a root. Other dot-names belong to tools, as `.cache` does.
pub(crate) fn is_ours(layout: &Layout, name: &str) -> bool {
    !name.starts_with('.')
        || [layout.bins, SERVED_BINS, STAGING].contains(&name)
        || layout.cell_folders.contains(&name)
        || layout.installer_files.contains(&name)
}

/// Whether a link is a command whose file its package does not have. Package managers make no such link.
pub(crate) fn is_dangling_bin(layout: &Layout, link: &Path, text: &str) -> bool {
    // The link's own folder may not exist yet, so the system cannot be asked to follow `..` from there.
    let below = text.trim_start_matches("../");
    let climbs = (text.len() - below.len()) / "../".len();
    let target = link.ancestors().nth(climbs + 1).map(|folder| folder.join(below));
    // A link that does not climb leads into no package, but to another command or out of the project.
    layout.is_bin(link) && climbs > 0 && target.is_some_and(|target| !target.exists())
}

/// Makes a link at `at`, which is going to be renamed to `home`. A command gets shims instead on Windows.
pub(crate) fn make_link(layout: &Layout, text: &str, at: &Path, home: &Path) -> io::Result<()> {
    if layout.is_bin(at) { platform::link_command(text, at) } else { platform::link(text, at, home) }
}

/// Whether the disk already has what `make_link` would make.
pub(crate) fn has_link(layout: &Layout, at: &Path, text: &str) -> bool {
    if layout.is_bin(at) { platform::is_command_link(at, text) } else { platform::is_link(at, text) }
}

impl SkeletonDiff<'_> {
    /// Lists one folder of the skeleton. If it is not there as a real folder, it is noted as missing and has no
    /// entries, and whatever stands in its place is noted as a stray.
    fn list_or_note_missing(&mut self, root: &Path, folder: &str) -> io::Result<BTreeMap<String, FileType>> {
        let is_inside_missing = lineage(folder).any(|above| self.missing_folders.contains(above));
        let metadata = if is_inside_missing { None } else { fs_err::symlink_metadata(root.join(folder)).if_found()? };
        let mut present = BTreeMap::new();
        if metadata.as_ref().is_some_and(|metadata| metadata.is_dir()) {
            for entry in fs_err::read_dir(root.join(folder))? {
                let entry = entry?;
                present.insert(entry.file_name().to_string_lossy().into_owned(), entry.file_type()?);
            }
        } else {
            if metadata.is_some() {
                self.strays.push(folder.to_owned());
            }
            self.missing_folders.insert(folder.to_owned());
        }
        Ok(present)
    }

    /// Lists the strays and the missing links as changes, sorted by path. A missing link counts only if `is_wanted`
    /// says so of its path and text.
    pub(crate) fn changes(&self, is_wanted: impl Fn(&str, &str) -> bool) -> Vec<(String, Change)> {
        let mut changes = BTreeMap::from_iter(self.strays.iter().map(|path| (path.clone(), Change::Added)));
        for (path, _) in self.missing_links.iter().filter(|(path, text)| is_wanted(path, text)) {
            // A link whose place a stray has taken is one change, not two.
            let change = if changes.contains_key(path) { Change::Modified } else { Change::Missing };
            changes.insert(path.clone(), change);
        }
        changes.into_iter().collect()
    }

    /// The strays that stand where a folder has to be.
    pub(crate) fn obstacles(&self) -> impl Iterator<Item = &str> {
        self.strays.iter().filter(|path| self.missing_folders.contains(*path)).map(String::as_str)
    }

    /// The strays that can stay until every package has been written.
    pub(crate) fn leftovers(&self) -> impl Iterator<Item = &str> {
        let is_later = |path: &&String| !self.missing_folders.contains(*path) && !path.ends_with(STAGING);
        self.strays.iter().filter(is_later).map(String::as_str)
    }

    /// Makes the missing folders, after removing the obstacles and whatever a killed install had staged.
    pub(crate) fn make_folders(&self, root: &Path) -> io::Result<()> {
        let staged = self.strays.iter().map(String::as_str).filter(|path| path.ends_with(STAGING));
        for path in self.obstacles().chain(staged) {
            disk::remove(&root.join(path))?;
        }
        for path in &self.missing_folders {
            fs_err::create_dir_all(root.join(path))?;
        }
        Ok(())
    }

    /// Makes the missing links, except for commands whose files are absent. Commands go last, since they may lead
    /// through other links.
    pub(crate) fn link_present(&self, root: &Path) -> io::Result<()> {
        let mut links = Vec::from_iter(
            self.missing_links.iter().map(|(path, text)| ((self.layout_of)(path), root.join(path), text)),
        );
        links.sort_by_key(|(layout, path, _)| layout.is_bin(path));
        for (layout, path, text) in links {
            if !is_dangling_bin(layout, &path, text) {
                make_link(layout, text, &path, &path)?;
            }
        }
        Ok(())
    }
}

/// Removes a package so that a kill leaves all of it or none. The next install clears what was staged.
pub(crate) fn remove_whole(path: &Path) -> io::Result<()> {
    let staged = path.with_file_name(STAGING);
    disk::remove(&staged)?;
    match platform::rename(path, &staged) {
        Ok(()) => disk::remove(&staged),
        Err(_) => disk::remove(path),
    }
}

/// Empties a folder that an install owned, and removes it unless tools keep files there. With
/// `links_only`, real packages stay: they are another installer's.
pub(crate) fn vacate(layout: &Layout, folder: &Path, links_only: bool) -> io::Result<()> {
    if !fs_err::symlink_metadata(folder).if_found()?.is_some_and(|metadata| metadata.is_dir()) {
        return Ok(());
    }
    for entry in fs_err::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if is_ours(layout, &name) && (!links_only || entry.file_type()?.is_symlink()) {
            disk::remove(&entry.path())?;
        } else if layout.is_scope(name.as_bytes()) || name == layout.bins {
            vacate(layout, &entry.path(), links_only)?;
        }
    }
    let _ = std::fs::remove_dir(folder);
    Ok(())
}
