//! The real folders that an install owns, down to each top-level package: `node_modules`, its
//! scopes and `.bin`, and in eager mode `.mochi/deps`. Both back ends keep them the same way.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;

use crate::basics::digest::Blake3;
use crate::basics::disk::{self, IfFound};
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::plan::outline::{Item, Outline, Site};
use crate::plan::path::{lineage, link_text};
use crate::plan::{Plan, RelPath};
use crate::platform;

/// Where the eager install builds a package before it is renamed into place.
pub(crate) const STAGING: &str = ".mochi-staging";
/// Dot-names belong to tools (`.cache`, `.vite`) and are left alone, except these of installers.
const INSTALLERS: &[&str] =
    &[".bin", ".package-lock.json", ".modules.yaml", ".pnpm", ".yarn-integrity", ".yarn-state.yml", STAGING];

enum Wanted<'a> {
    Folder,
    Link(String),
    Package(&'a RelPath),
    Unplugged,
}

/// Folders by their path from the project's root, each before those inside it.
pub(crate) struct Surface<'a> {
    folders: Vec<(String, BTreeMap<&'a str, Wanted<'a>>)>,
    is_eager: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Change {
    Added,
    Missing,
    Modified,
}

/// How the disk differs from a surface. Paths are relative to the project's root.
#[derive(Default)]
pub(crate) struct Survey<'a> {
    /// In the way, or no part of the plan.
    pub(crate) strays: Vec<String>,
    pub(crate) missing_folders: BTreeSet<String>,
    /// With their text.
    pub(crate) missing_links: Vec<(String, String)>,
    /// Every top-level package of an eager install, by its path here and in the plan.
    pub(crate) packages: Vec<(String, &'a RelPath)>,
}

impl<'a> Surface<'a> {
    /// A link into the mount for each top-level package.
    pub(crate) fn mounted(plan: &'a Plan) -> Result<Self> {
        Self::new(plan, false)
    }

    pub(crate) fn eager(plan: &'a Plan) -> Result<Self> {
        Self::new(plan, true)
    }

    fn new(plan: &'a Plan, is_eager: bool) -> Result<Self> {
        let mut surface = Self { folders: Vec::new(), is_eager };
        let mut top = plan.outline()?;
        for root in &plan.roots {
            if let Some(outline) = root.components().try_fold(&top, |outline, name| outline.children.get(name)) {
                surface.add(plan, root.to_string(), outline);
            }
        }
        top.children.retain(|name, _| plan.roots.iter().all(|root| root.below(name).is_none()));
        if is_eager && (plan.roots.is_empty() || !top.children.is_empty()) {
            surface.add(plan, ProjectDir::DEPS.into(), &top);
        }
        Ok(surface)
    }

    fn add(&mut self, plan: &Plan, folder: String, outline: &Outline<'a>) {
        let wanted = |child: &Outline<'a>| match child.item {
            Item::Folder => Wanted::Folder,
            Item::Link(link) => Wanted::Link(plan.link_text(link, Site::Disk)),
            Item::Place(place) if plan.unplugged.contains(&place.path) => Wanted::Unplugged,
            Item::Place(place) if self.is_eager => Wanted::Package(&place.path),
            Item::Place(place) => {
                Wanted::Link(link_text(place.path.as_str(), &format!("{}/{}", ProjectDir::DEPS, place.path)))
            }
        };
        let children = outline.children.iter().map(|(&name, child)| (name, wanted(child))).collect();
        self.folders.push((folder.clone(), children));
        for (name, child) in outline.children.iter().filter(|(_, child)| matches!(child.item, Item::Folder)) {
            self.add(plan, format!("{folder}/{name}"), child);
        }
    }

    pub(crate) fn folders(&self) -> Vec<String> {
        self.folders.iter().map(|(folder, _)| folder.clone()).collect()
    }

    /// What `hash_on_disk` gives for the folders when all is in place.
    pub(crate) fn hash(&self) -> Blake3 {
        let mut hasher = blake3::Hasher::new();
        for (folder, children) in &self.folders {
            for (name, wanted) in children {
                let text = if let Wanted::Link(text) = wanted { text } else { "" };
                hasher.update([folder, "/", name, "\0", text, "\0"].concat().as_bytes());
            }
        }
        Blake3::from(&hasher)
    }

    /// Only reads, and never through a link: that could lead into the mount, or out of the project.
    pub(crate) fn survey(&self, root: &Path) -> io::Result<Survey<'a>> {
        let mut survey = Survey::default();
        for (folder, children) in &self.folders {
            let is_inside_missing = lineage(folder).any(|above| survey.missing_folders.contains(above));
            let metadata =
                if is_inside_missing { None } else { fs_err::symlink_metadata(root.join(folder)).if_found()? };
            let mut present = BTreeMap::new();
            if metadata.as_ref().is_some_and(|metadata| metadata.is_dir()) {
                for entry in fs_err::read_dir(root.join(folder))? {
                    let entry = entry?;
                    present.insert(entry.file_name().to_string_lossy().into_owned(), entry.file_type()?);
                }
            } else {
                survey.strays.extend(metadata.map(|_| folder.clone()));
                survey.missing_folders.insert(folder.clone());
            }
            for (&name, wanted) in children {
                let (path, kind) = (format!("{folder}/{name}"), present.remove(name));
                match wanted {
                    Wanted::Folder | Wanted::Unplugged => {}
                    Wanted::Package(planned) => survey.packages.push((path, planned)),
                    Wanted::Link(text) => {
                        take_shims(folder, name, |shim| _ = present.remove(shim));
                        if kind.is_none() || !platform::is_link(&root.join(&path), text) {
                            survey.strays.extend(kind.map(|_| path.clone()));
                            survey.missing_links.push((path, text.clone()));
                        }
                    }
                }
            }
            survey
                .strays
                .extend(present.into_keys().filter(|name| is_ours(name)).map(|name| format!("{folder}/{name}")));
        }
        Ok(survey)
    }
}

/// A hash of the names in the folders that are an install's, and of where the links lead.
pub(crate) fn hash_on_disk(root: &Path, folders: &[String]) -> io::Result<Blake3> {
    let mut hasher = blake3::Hasher::new();
    for folder in folders {
        let mut entries = std::fs::read_dir(root.join(folder))?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_cached_key(|entry| entry.file_name());
        for entry in entries {
            let name = entry.file_name().to_string_lossy().into_owned();
            if is_ours(&name) {
                let text =
                    if entry.file_type()?.is_dir() { Default::default() } else { std::fs::read_link(entry.path())? };
                hasher.update([folder, "/", &name, "\0", &text.to_string_lossy(), "\0"].concat().as_bytes());
            }
        }
    }
    Ok(Blake3::from(&hasher))
}

/// Calls `take` with each other name that a link takes in its folder.
pub(crate) fn take_shims(folder: &str, name: &str, mut take: impl FnMut(&str)) {
    let suffixes = platform::BIN_SUFFIXES[1..].iter().filter(|_| folder.trim_end_matches('/').ends_with(".bin"));
    suffixes.for_each(|suffix| take(&format!("{name}{suffix}")));
}

fn is_ours(name: &str) -> bool {
    !name.starts_with('.') || INSTALLERS.contains(&name)
}

/// npm makes no link to a bin that its package does not have.
pub(crate) fn is_dangling_bin(link: &Path, text: &str) -> bool {
    link.parent().is_some_and(|folder| {
        folder.ends_with(".bin") && !folder.with_file_name(text.trim_start_matches("../")).exists()
    })
}

impl Survey<'_> {
    /// Sorted. `is_wanted` is asked of each missing link, with its text.
    pub(crate) fn changes(&self, is_wanted: impl Fn(&str, &str) -> bool) -> Vec<(String, Change)> {
        let mut changes = BTreeMap::from_iter(self.strays.iter().map(|path| (path.clone(), Change::Added)));
        for (path, _) in self.missing_links.iter().filter(|(path, text)| is_wanted(path, text)) {
            changes.entry(path.clone()).and_modify(|change| *change = Change::Modified).or_insert(Change::Missing);
        }
        changes.into_iter().collect()
    }

    /// Removes the strays, and makes the folders.
    pub(crate) fn clear(&self, root: &Path) -> io::Result<()> {
        self.strays.iter().try_for_each(|path| disk::remove(&root.join(path)))?;
        self.missing_folders.iter().try_for_each(|path| fs_err::create_dir_all(root.join(path)))
    }

    /// As `link`, but not to bins that are absent. Those go last, since they may lead through others.
    pub(crate) fn link_present(&self, root: &Path) -> io::Result<()> {
        let mut links: Vec<_> = self.missing_links.iter().map(|(path, text)| (root.join(path), text)).collect();
        links.sort_by_key(|(path, _)| platform::is_bin(path));
        let mut present = links.iter().filter(|(path, text)| !is_dangling_bin(path, text));
        present.try_for_each(|(path, text)| platform::link(text, path, path))
    }

    pub(crate) fn link(&self, root: &Path) -> io::Result<()> {
        self.missing_links.iter().try_for_each(|(path, text)| platform::link(text, &root.join(path), &root.join(path)))
    }
}

/// Empties a folder that an install owned, and removes it unless tools keep files there. With
/// `links_only`, real packages stay: they are another installer's.
pub(crate) fn vacate(folder: &Path, links_only: bool) -> io::Result<()> {
    if !fs_err::symlink_metadata(folder).if_found()?.is_some_and(|metadata| metadata.is_dir()) {
        return Ok(());
    }
    for entry in fs_err::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if is_ours(&name) && (!links_only || entry.file_type()?.is_symlink()) {
            disk::remove(&entry.path())?;
        } else if name.starts_with('@') || name == ".bin" {
            vacate(&entry.path(), links_only)?;
        }
    }
    let _ = std::fs::remove_dir(folder);
    Ok(())
}
