//! Takes over the real folders that are about to be mounted on: a package manager's, an eager install's, or the
//! links of an earlier release. Tools' dot-folders, private copies and edited packages go into the
//! overlay, and what was made by hand is set aside there. The rest is removed, but only once the mount
//! stands.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use crate::basics::disk::{self, IfFound};
use crate::basics::home::ProjectDir;
use crate::eager::skeleton;
use crate::ecosystem::{Condition, Provenance};
use crate::error::{Code, Error, Result};
use crate::fetch::Settings;
use crate::fs::folder::Folder;
use crate::fs::overlay::stubs::holds_only_stubs;
use crate::fs::overlay::{Imported, Overlay};
use crate::fs::protocol::{EDITS, SyncOptions, TRASH, Undo, hand_made_warning, older_copy_warning, show_warnings};
use crate::install::state::ledger::{self, Ledger};
use crate::install::user_work::Judges;
use crate::install::{Context, ecosystems};
use crate::plan::outline::link_to_root;
use crate::plan::path::{lineage, spelling};
use crate::plan::{Plan, RelPath};

pub(super) struct Takeover<'a> {
    project: &'a ProjectDir,
    /// Each real folder, by descriptor, with the names to remove from it.
    leftovers: Vec<(Folder, Vec<PathBuf>)>,
    /// The folders that had no overlay.
    new: Vec<PathBuf>,
    pub(super) is_blank: bool,
}

/// Decides what becomes of each thing in the real folders, and takes that into their overlays.
struct Importer<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    plan: &'a Arc<Plan>,
    settings: &'a Settings,
    ledger: Ledger,
    /// When the package manager last finished.
    by_manager: Option<SystemTime>,
}

/// What becomes of something in a real folder that is about to be mounted on.
enum Fate {
    Removed,
    SetAside,
    /// It goes into the overlay under its name. These are the packages that it holds, by their paths from the project's root.
    Kept(BTreeMap<String, Imported>),
}

fn names(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name().into()).collect()
}

/// The names in a real folder, but for those that belong to its overlay.
pub(in crate::install) fn foreign_names(real: &Path) -> Vec<PathBuf> {
    names(real)
        .into_iter()
        .filter(|name| name != Path::new(EDITS) && !holds_only_stubs(ecosystems::layout_of_root(real), real, name))
        .collect()
}

fn is_folder(path: &Path) -> bool {
    std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir())
}

impl<'a> Takeover<'a> {
    /// Readies the folders at these mount points. Nothing is removed from them until `finish`.
    pub(super) fn begin(
        context: &Context,
        project: &'a ProjectDir,
        (plan, settings): (&Arc<Plan>, &Settings),
        points: &[&str],
        allow_other: bool,
    ) -> Result<Self> {
        let mut takeover = Self { project, leftovers: Vec::new(), new: Vec::new(), is_blank: true };
        if points.is_empty() {
            return Ok(takeover);
        }
        // `fusermount3` opens the device as the user too, so nothing can succeed without this.
        let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
        device.map_err(|error| Error::new(Code::MountRefused, format!("/dev/fuse cannot be opened: {error}")))?;
        let path = |point: &str| project.root().join(point);
        let is_used = |point: &&str| {
            let path = path(point);
            if is_folder(&path) { !foreign_names(&path).is_empty() } else { std::fs::symlink_metadata(path).is_ok() }
        };
        let used: Vec<_> = points.iter().copied().filter(|point| *point != ProjectDir::DEPS).filter(is_used).collect();
        if !used.is_empty() {
            // Once a folder has been taken into an overlay, a refusal would be costly to undo.
            crate::fs::daemon::check_room_for(points.len(), points.len())?;
            crate::fs::daemon::try_mounting(&project.private("probe"), allow_other)?;
        }
        for &point in points {
            if !is_folder(&path(point)) {
                disk::remove(&path(point))?;
                fs_err::create_dir_all(path(point))?;
            }
            if path(point).join(EDITS).exists() {
                takeover.is_blank = false;
            } else {
                takeover.new.push(path(point));
            }
            let names = foreign_names(&path(point));
            if !names.is_empty() {
                takeover.leftovers.push((Folder::open(&path(point))?, names));
            }
        }
        if !used.is_empty() {
            takeover.is_blank = false;
            if let Err(error) = Importer::take_in(context, project, (plan, settings), &used) {
                takeover.abandon();
                return Err(error);
            }
        }
        Ok(takeover)
    }

    /// Leaves the folders as they were.
    pub(super) fn abandon(&self) {
        for folder in self.new.iter().filter(|folder| crate::fs::mount_table::at(folder).is_none()) {
            let _ = disk::remove(&folder.join(EDITS));
            let _ = std::fs::remove_dir(folder);
        }
    }

    /// Moves what the real folders held into their overlays' trash, for the daemon to empty. Returns whether there was any.
    pub(super) fn finish(self) -> Result<bool> {
        let batch = Path::new(EDITS).join(TRASH).join(fastrand::u64(..).to_string());
        for (folder, names) in &self.leftovers {
            let real = folder.path();
            let trash = real.join(&batch);
            let has_trash = real.join(EDITS).is_dir() && std::fs::create_dir_all(&trash).is_ok();
            for name in names {
                if !has_trash || std::fs::rename(real.join(name), trash.join(name)).is_err() {
                    skeleton::remove_whole(&real.join(name))?;
                }
            }
        }
        if !self.leftovers.is_empty() {
            Ledger::change(self.project, |ledger| {
                ledger.copies.clear();
                ledger.added.clear();
            })?;
        }
        Ok(!self.leftovers.is_empty())
    }
}

impl<'a> Importer<'a> {
    fn take_in(
        context: &'a Context,
        project: &'a ProjectDir,
        (plan, settings): (&'a Arc<Plan>, &'a Settings),
        points: &[&str],
    ) -> Result<()> {
        let judges = Judges::gather(context, project, plan, settings);
        let by_manager = ledger::manager_finished_at(project, judges.last.as_deref());
        let importer = Self { context, project, plan, settings, ledger: Ledger::load(project), by_manager };
        let names = |point: &&str| {
            let folder = PathBuf::from(point);
            foreign_names(&project.root().join(&folder)).into_iter().map(move |name| folder.join(name))
        };
        let mut by_point = BTreeMap::<&str, Vec<_>>::new();
        for (path, provenance) in judges.judge(points.iter().flat_map(names))? {
            let fate = importer.fate(&spelling(&path), provenance);
            if let Some(point) = points.iter().find(|point| path.starts_with(point))
                && !matches!(fate, Fate::Removed)
            {
                by_point.entry(point).or_default().push((path, fate));
            }
        }
        for (point, entries) in by_point {
            importer.fill(point, entries)?;
        }
        Ok(())
    }

    fn fate(&self, top: &str, provenance: Provenance) -> Fate {
        let copy = self.ledger.copies.get(top).filter(|copy| copy.is_there(self.project, top, self.by_manager));
        let findings = match provenance {
            _ if self.ledger.added.contains(top) => return Fate::Kept(BTreeMap::new()),
            Provenance::Tools | Provenance::Guest => return Fate::Kept(BTreeMap::new()),
            Provenance::Installers => return Fate::Removed,
            Provenance::HandMade => return Fate::SetAside,
            Provenance::Packages(findings) => findings,
        };
        // A private copy may hold what scripts and patches have made, which is no edit.
        let may_be_edited = copy.is_none_or(|copy| copy.is_edited(&self.project.root().join(top)));
        let mut packages = BTreeMap::new();
        for (path, found) in findings {
            let is_edited = may_be_edited && found.condition != Condition::Untouched;
            let own = copy.filter(|_| path == top);
            let key = own.and_then(|copy| copy.key).unwrap_or(found.key);
            packages.insert(path, Imported { key, is_edited, build: own.map(|copy| copy.build).unwrap_or_default() });
        }
        if copy.is_some() || packages.values().any(|package| package.is_edited) {
            Fate::Kept(packages)
        } else {
            Fate::Removed
        }
    }

    /// Copies into the overlay at `point` what is kept or set aside, and then brings the overlay to the plan.
    fn fill(&self, point: &str, entries: Vec<(PathBuf, Fate)>) -> Result<()> {
        let root = self.project.root();
        let overlay = Overlay::open(
            root,
            point,
            ecosystems::layout_of(point),
            &self.context.fetcher(self.plan, self.settings.clone())?,
        )?;
        let outlines = self.plan.mounts()?;
        let sync = |sync_options: &SyncOptions| {
            if let Some(outline) = outlines.get(point) {
                show_warnings(&overlay.sync(outline, sync_options)?.0.warnings);
            }
            Result::<()>::Ok(())
        };
        let failed = |path: &Path, error| {
            Error::from(error).context(format!("could not take {} into the mount", path.display()))
        };
        let written = overlay.written();
        let mut kept = Vec::new();
        let mut aside = Vec::new();
        let mut replaced = BTreeSet::new();
        for (path, fate) in entries {
            let top = spelling(&path);
            let Fate::Kept(packages) = fate else {
                aside.push((path, hand_made_warning as fn(&str, &str) -> String));
                continue;
            };
            // The overlay may have its own edits to a package, as when a backup was unpacked under it.
            let rivals =
                Vec::from_iter(written.iter().filter(|(it, _)| lineage(it).any(|above| packages.contains_key(above))));
            if rivals.iter().any(|(_, rival)| rival.is_edited)
                && overlay.newest_at(&top) > disk::newest_below(&root.join(&path))
            {
                aside.push((path, older_copy_warning));
                continue;
            }
            replaced.extend(rivals.into_iter().map(|(it, _)| it.clone()));
            kept.push((path, packages));
        }
        sync(&SyncOptions { undo: Undo { paths: replaced, is_for_good: false }, ..SyncOptions::default() })?;
        for (path, packages) in kept {
            let inside = path.strip_prefix(point).unwrap_or(&path);
            overlay.import(inside, &root.join(&path), &packages).map_err(|error| failed(&path, error))?;
        }
        for (path, warning) in aside {
            let place = overlay.unused_aside(&spelling(&path));
            overlay
                .import(Path::new(&place), &root.join(&path), &BTreeMap::new())
                .map_err(|error| failed(&path, error))?;
            tracing::warn!("{}", warning(&spelling(&path), &format!("{point}/{place}")));
        }
        sync(&SyncOptions::default())
    }
}

/// Where `.mochi/deps` is not mounted, it is a real folder with a link to each root.
pub(super) fn link_to_roots(project: &ProjectDir, plan: &Plan) -> Result<()> {
    let link = |root: &RelPath| project.deps().join(root.as_str());
    let is_there =
        |root| std::fs::read_link(link(root)).if_found().is_ok_and(|text| text == Some(link_to_root(root).into()));
    if plan.roots.iter().all(is_there) && disk::files_below(&project.deps(), |_| false).len() == plan.roots.len() {
        return Ok(());
    }
    disk::remove(&project.deps())?;
    for root in &plan.roots {
        let link = link(root);
        disk::in_folder(link.parent().unwrap_or(&link), || crate::platform::link(&link_to_root(root), &link, &link))?;
    }
    Ok(())
}
