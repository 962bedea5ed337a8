//! Takes over the real folders that are about to be mounted on: npm's, an eager install's, or the
//! links of an earlier release. Tools' dot-folders, private copies and edited packages go into the layer. The rest
//! is removed, but only once the mount stands.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::basics::digest::Key;
use crate::basics::disk::{self, IfFound};
use crate::basics::home::ProjectDir;
use crate::basics::parallel;
use crate::eager::surface::is_ours;
use crate::error::{Code, Error, Result};
use crate::fetch::Settings;
use crate::fs::folder::Folder;
use crate::fs::layer::stubs::stubs;
use crate::fs::layer::{Imported, Layer};
use crate::fs::terms::{EDITS, TRASH, Undo, Wishes};
use crate::install::ledger::Ledger;
use crate::install::{Context, state};
use crate::node::locks;
use crate::plan::outline::link_to_root;
use crate::plan::path::lineage;
use crate::plan::{Plan, RelPath};

const LONGEST_UNPACKING: Duration = Duration::from_secs(120);

pub(super) struct Takeover<'a> {
    project: &'a ProjectDir,
    /// Each real folder, by descriptor, with the names to remove from it.
    leftovers: Vec<(Folder, Vec<PathBuf>)>,
    /// The folders that had no layer.
    new: Vec<PathBuf>,
    pub(super) is_blank: bool,
}

/// What tells a package that has been edited from one that has not.
struct Evidence<'a> {
    project: &'a ProjectDir,
    ledger: Ledger,
    /// What we have written at each path, if it was us.
    ours: BTreeMap<String, Key>,
    listed: BTreeMap<String, Key>,
    /// When npm last finished.
    by_npm: Option<SystemTime>,
}

fn names(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name().into()).collect()
}

/// The names in a real folder, but for those that belong to its layer.
fn foreign_names(real: &Path) -> Vec<PathBuf> {
    let is_layers = |name: &PathBuf| {
        name == Path::new(EDITS)
            || (name == Path::new(".bin") && matches!(stubs(real), (stubs, false) if !stubs.is_empty()))
    };
    names(real).into_iter().filter(|name| !is_layers(name)).collect()
}

fn is_folder(path: &Path) -> bool {
    std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir())
}

/// The names in a `node_modules`, with those in its scopes and its `.bin` in place of these.
/// Of `.pnpm` and its like it has the packages.
fn entries(modules: &Path) -> Vec<PathBuf> {
    let expand = |name: PathBuf| match name.to_str().is_some_and(|it| it.starts_with('@') || it == ".bin") {
        true if is_folder(&modules.join(&name)) => {
            Vec::from_iter(names(&modules.join(&name)).iter().map(|it| name.join(it)))
        }
        false
            if crate::plan::path::holds_cells(name.as_os_str().as_encoded_bytes())
                && is_folder(&modules.join(&name)) =>
        {
            let cells = names(&modules.join(&name)).into_iter().map(|cell| name.join(cell).join("node_modules"));
            let cells = cells.filter(|cell| cell.ancestors().take(2).all(|it| is_folder(&modules.join(it))));
            let inside = cells.flat_map(|cell| entries(&modules.join(&cell)).into_iter().map(move |it| cell.join(it)));
            inside.filter(|it| is_folder(&modules.join(it))).collect()
        }
        _ => vec![name],
    };
    names(modules).into_iter().flat_map(expand).collect()
}

impl<'a> Takeover<'a> {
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
        let is_used = |point: &&str| match is_folder(&path(point)) {
            true => !foreign_names(&path(point)).is_empty(),
            false => std::fs::symlink_metadata(path(point)).is_ok(),
        };
        let used: Vec<_> = points.iter().copied().filter(|point| *point != ProjectDir::DEPS).filter(is_used).collect();
        if !used.is_empty() {
            crate::fs::daemon::try_mounting(&project.private("probe"), allow_other)?;
        }
        for &point in points {
            if !is_folder(&path(point)) {
                disk::remove(&path(point))?;
                fs_err::create_dir_all(path(point))?;
            }
            let (is_new, names) = (!path(point).join(EDITS).exists(), foreign_names(&path(point)));
            takeover.is_blank &= is_new;
            takeover.new.extend(is_new.then(|| path(point)));
            takeover
                .leftovers
                .extend((!names.is_empty()).then(|| Folder::open(&path(point))).transpose()?.map(|it| (it, names)));
        }
        if !used.is_empty() {
            takeover.is_blank = false;
            let evidence = Evidence::gather(project, plan);
            let taken = used.iter().try_for_each(|point| evidence.take_in(context, (plan, settings), point));
            taken.inspect_err(|_| takeover.abandon())?;
        }
        Ok(takeover)
    }

    /// Leaves the folders as they were.
    pub(super) fn abandon(&self) {
        for folder in self.new.iter().filter(|folder| crate::fs::mounts::at(folder).is_none()) {
            let _ = disk::remove(&folder.join(EDITS));
            let _ = std::fs::remove_dir(folder);
        }
    }

    /// Returns whether there was anything. It goes to the layer's trash, for the daemon to empty.
    pub(super) fn finish(self) -> Result<bool> {
        let batch = Path::new(EDITS).join(TRASH).join(fastrand::u64(..).to_string());
        for (folder, names) in &self.leftovers {
            let (real, trash) = (folder.path(), folder.path().join(&batch));
            let has_trash = real.join(EDITS).is_dir() && std::fs::create_dir_all(&trash).is_ok();
            let stays = |name: &&PathBuf| !has_trash || std::fs::rename(real.join(name), trash.join(name)).is_err();
            names.iter().filter(stays).try_for_each(|name| disk::remove(&real.join(name)))?;
        }
        if !self.leftovers.is_empty() {
            Ledger::change(self.project, |ledger| (ledger.copies, ledger.added) = Default::default())?;
        }
        Ok(!self.leftovers.is_empty())
    }
}

impl<'a> Evidence<'a> {
    fn gather(project: &'a ProjectDir, plan: &Plan) -> Self {
        let (last, hidden) =
            (state::load_orders(project).map(|orders| orders.plan), project.root().join(locks::LISTING));
        let listed = locks::listed(std::fs::read(&hidden).unwrap_or_default());
        let mut ours = plan.keys();
        ours.extend(last.as_ref().map_or_else(|| listed.clone(), |last| last.keys()));
        let by_npm = crate::install::ledger::npm_finished_at(project, last.as_deref());
        Self { project, ledger: Ledger::load(project), ours, listed, by_npm }
    }

    fn take_in(&self, context: &Context, (plan, settings): (&Arc<Plan>, &Settings), point: &str) -> Result<()> {
        let (real, mut packages) = (self.project.root().join(point), BTreeMap::new());
        let entries = entries(&real);
        let mut kept = Vec::new();
        for (entry, found) in entries.iter().zip(parallel::map(&entries, |entry| self.judge(point, entry))) {
            kept.extend(found.is_some().then_some(entry));
            packages.extend(found.into_iter().flatten());
        }
        if kept.is_empty() {
            return Ok(());
        }
        let layer = Layer::open(self.project.root(), point, &context.fetcher(plan, settings.clone())?)?;
        let outlines = plan.mounts()?;
        let sync = |wishes: &Wishes| {
            let warnings = outlines.get(point).map(|outline| layer.sync(outline, wishes)).transpose()?;
            warnings
                .into_iter()
                .flat_map(|(synced, _)| synced.warnings)
                .for_each(|warning| tracing::warn!("{warning}"));
            Result::<()>::Ok(())
        };
        let is_covered = |path: &String| lineage(path).any(|above| packages.contains_key(above));
        let paths = layer.written().into_keys().filter(is_covered).collect();
        sync(&Wishes { undo: Undo { paths, is_for_good: false }, ..Wishes::default() })?;
        for entry in kept {
            layer.import(entry, &real.join(entry), &packages).map_err(|error| {
                Error::from(error).context(format!("could not take {point}/{} into the mount", entry.display()))
            })?;
        }
        sync(&Wishes::default())
    }

    /// `None` if the entry can go; otherwise the packages that it holds.
    fn judge(&self, point: &str, entry: &Path) -> Option<BTreeMap<String, Imported>> {
        let top = format!("{point}/{}", entry.to_string_lossy());
        let is_tools = !is_ours(&entry.file_name()?.to_string_lossy()) && entry != Path::new(EDITS);
        if is_tools || self.ledger.added.contains(top.as_str()) {
            return Some(BTreeMap::new());
        }
        let copy = self.ledger.copies.get(top.as_str()).filter(|copy| copy.is_there(self.project, &top, self.by_npm));
        let is_edited = copy.map(|copy| copy.is_edited(&self.project.root().join(&top)));
        let (mut packages, mut stack) = (BTreeMap::new(), vec![top.clone()]);
        while let Some(path) = stack.pop() {
            let folder = self.project.root().join(&path);
            if !is_folder(&folder) {
                continue;
            }
            let nested = is_folder(&folder.join("node_modules")).then(|| entries(&folder.join("node_modules")));
            stack.extend(
                nested.iter().flatten().filter_map(|name| Some(format!("{path}/node_modules/{}", name.to_str()?))),
            );
            let found = match copy.filter(|_| path == top) {
                Some(copy) => copy.key.or(self.ours.get(&path).copied()).map(|key| Imported {
                    key,
                    is_edited: is_edited == Some(true),
                    build: copy.build,
                }),
                None => self
                    .by_mtimes(&path, &folder)
                    .map(|it| Imported { is_edited: it.is_edited && is_edited != Some(false), ..it }),
            };
            packages.extend(found.map(|found| (path, found)));
        }
        // A private copy may hold what scripts and patches have made.
        (copy.is_some() || packages.values().any(|package| package.is_edited)).then_some(packages)
    }

    fn by_mtimes(&self, path: &str, folder: &Path) -> Option<Imported> {
        let (mut mtimes, mut stack) = (Vec::new(), vec![folder.to_owned()]);
        while let Some(path) = stack.pop() {
            let Ok(metadata) = std::fs::symlink_metadata(&path) else { continue };
            mtimes.extend(metadata.modified());
            let names = metadata.is_dir().then(|| names(&path)).into_iter().flatten();
            stack.extend(
                names.filter(|name| path != folder || name != Path::new("node_modules")).map(|it| path.join(it)),
            );
        }
        let after_npm = |mtime: &SystemTime| self.by_npm.is_none_or(|time| *mtime > time);
        let (key, is_edited) = match self.ours.get(path).filter(|key| mtimes.contains(&key.mtime())) {
            // npm moves the top's mtime when it nests a package.
            Some(key) => {
                (key, mtimes.iter().enumerate().any(|(at, it)| *it != key.mtime() && (at > 0 || after_npm(it))))
            }
            // A copy of the whole project makes everything newer, and an edit only a part.
            None => {
                // npm may have run again since the edit.
                let spread = mtimes
                    .iter()
                    .skip(1)
                    .max()
                    .zip(mtimes.iter().skip(1).min())
                    .and_then(|(a, b)| a.duration_since(*b).ok());
                let is_edited = mtimes.iter().any(after_npm) && !mtimes.iter().all(after_npm);
                (self.listed.get(path)?, is_edited || spread > Some(LONGEST_UNPACKING))
            }
        };
        Some(Imported { key: *key, is_edited, build: Default::default() })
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
