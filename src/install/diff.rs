//! Words the edits to packages as a patch in git's form, by comparing each edited package's folder with its archive.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs::Metadata;
use std::path::Path;
use std::time::{Duration, Instant};

use similar::{Algorithm, ChangeTag};

use super::edits::Edits;
use super::{Context, state};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::{Error, Result};
use crate::fetch::Halt;
use crate::plan::outline::{Item, Outline};
use crate::plan::path::lineage;
use crate::plan::{Place, Plan};
use crate::platform;
use crate::tree::{Attr, Ino, Time, Tree, Type};

const CONTEXT: usize = 3;
const MAX_FILE: u64 = 64 << 20;
/// After this long, the rest of a file's patch is correct but not the shortest.
const DEADLINE: Duration = Duration::from_secs(2);

/// A file's bytes, and whether it is executable.
type Side = Option<(Vec<u8>, bool)>;

impl Edits {
    /// The patch for the packages that the arguments name, or for all. What a package's own install scripts wrote is left out, and what a patch changed is not.
    pub(crate) fn diff(&self, context: &Context, project: &ProjectDir, arguments: &[String]) -> Result<String> {
        let named = self.select(arguments)?;
        let is_wanted = |path: &str| arguments.is_empty() || named.contains(path);
        let is_real = |path: &str| {
            let is_file = self.plan.place(path).is_some_and(Place::is_file);
            std::fs::symlink_metadata(project.root().join(path))
                .is_ok_and(|it| if is_file { it.is_file() } else { it.is_dir() })
        };
        let record = |place: &Place| {
            let mut records = lineage(place.path.as_str()).filter(|path| self.is_eager || *path == place.path.as_str());
            records.find_map(|path| self.edited.get(path))
        };
        for path in self.edited.keys().filter(|path| is_wanted(path) && !(self.plan.has(path) && is_real(path))) {
            tracing::warn!("leaving out {path}, which is no package of the lock");
        }
        let places = self.plan.places.iter().filter(|place| is_wanted(place.path.as_str()));
        // A look at a nested package would have the one that holds it fetched, so only the edited get one.
        let edited = places.filter_map(|place| Some((place, record(place)?)));
        let settings = state::load_spec(project).map(|spec| spec.settings).unwrap_or_default();
        let mut patch = String::new();
        for (place, build) in edited.filter(|(place, _)| is_real(place.path.as_str())) {
            let fetcher = context.materialize(&self.plan, settings.clone(), &[place.package], &|_, _, _| ())?;
            let mut tree = Tree::new(fetcher);
            let top = tree.add_outline(&Outline {
                item: Item::Place(place, self.plan.package(place.package)),
                ..Outline::default()
            })?;
            let package =
                Package { tree: &tree, top, plan: &self.plan, path: place.path.as_str(), built_at: build.built_at };
            package.compare(project.root(), &mut patch).map_err(|halt| match halt {
                Halt::Failed(error) => error,
                Halt::NeedsFetch => Error::other(format!("{} left the store meanwhile", place.path)).hint("try again"),
            })?;
        }
        Ok(patch)
    }
}

/// One edited package, with its archive's files in a tree.
struct Package<'a> {
    tree: &'a Tree,
    top: Ino,
    plan: &'a Plan,
    path: &'a str,
    built_at: Option<Time>,
}

impl Package<'_> {
    fn compare(&self, root: &Path, patch: &mut String) -> Result<(), Halt> {
        let mut files: BTreeMap<String, Option<Attr>> = BTreeMap::new();
        let layout = super::ecosystems::layout_of(self.path);
        let mut stack = Vec::new();
        let top = self.tree.attr(self.top)?;
        if top.kind == Type::File {
            files.insert(self.path.to_owned(), Some(top));
        } else {
            stack.push((self.path.to_owned(), self.top));
        }
        while let Some((path, folder)) = stack.pop() {
            for (name, attr) in self.tree.children(folder)? {
                let path = format!("{path}/{}", name.text());
                if attr.kind != Type::Folder {
                    files.insert(path, Some(attr));
                } else if !self.plan.has(&path) && !layout.is_cache(&name.0) {
                    stack.push((path, attr.ino));
                }
            }
        }
        let top = root.join(self.path);
        for (path, ..) in
            disk::files_below(&top, |folder| folder == top.join(layout.root) || layout.is_cache_folder(folder))
        {
            let names: Vec<_> = path.iter().map(|name| name.to_string_lossy()).collect();
            files.entry(format!("{}/{}", self.path, names.join("/"))).or_default();
        }
        for (path, old) in files {
            let new = std::fs::symlink_metadata(root.join(&path)).ok().filter(|metadata| !metadata.is_dir());
            if self.is_edit(old.as_ref(), new.as_ref()) {
                self.compare_file(&path, old, new.map(|metadata| (root.join(&path), metadata)), patch)?;
            }
        }
        Ok(())
    }

    /// Whether a file differs from the archive's, and was not written by the package's own scripts.
    fn is_edit(&self, old: Option<&Attr>, new: Option<&Metadata>) -> bool {
        let Some(new) = new else { return true };
        let mtime = new.modified().ok();
        let is_built =
            mtime.is_some_and(|mtime| Some(mtime.into()) <= self.built_at && Some(mtime) != old.map(|it| it.mtime));
        !is_built && old.is_none_or(|old| !platform::is_file_with(new, old.size, old.is_executable(), old.mtime))
    }

    fn compare_file(
        &self,
        path: &str,
        old: Option<Attr>,
        new: Option<(std::path::PathBuf, Metadata)>,
        patch: &mut String,
    ) -> Result<(), Halt> {
        let is_plain = |(_, metadata): &(_, Metadata)| metadata.is_file() && metadata.len() <= MAX_FILE;
        if !new.as_ref().is_none_or(is_plain) || old.is_some_and(|old| old.size > MAX_FILE) {
            tracing::warn!(
                "leaving out {path}: a patch holds only regular files, of up to {}",
                bytesize::ByteSize(MAX_FILE)
            );
            return Ok(());
        }
        let read = |attr: Attr| Ok::<_, Halt>((self.tree.file(attr.ino)?.read(0, attr.size)?, attr.is_executable()));
        let old: Side = old.map(read).transpose()?;
        let was_executable = old.as_ref().is_some_and(|(_, executable)| *executable);
        let executable = |metadata| if cfg!(windows) { was_executable } else { platform::is_executable(&metadata) };
        let new: Side =
            new.map(|(path, metadata)| fs_err::read(path).map(|it| (it, executable(metadata)))).transpose()?;
        match file_patch(path, &old, &new) {
            Some(text) => *patch += &text,
            None => tracing::warn!("leaving out {path}: a patch holds only UTF-8 text"),
        }
        Ok(())
    }
}

/// The patch for one file. Returns `None` if the file or its path is not text that a patch can hold.
fn file_patch(path: &str, old: &Side, new: &Side) -> Option<String> {
    fn lines(side: &Side) -> Option<Vec<&str>> {
        let text = std::str::from_utf8(side.as_ref().map_or(&[], |(bytes, _)| bytes)).ok()?;
        (!text.contains('\0')).then(|| text.split_inclusive('\n').collect())
    }
    if old == new {
        return Some(String::new());
    }
    let mode = |side: &Side| side.as_ref().map(|(_, executable)| format!("100{:o}", platform::mode(*executable)));
    if path.contains(char::is_control) {
        return None;
    }
    let mut patch = format!("diff --git a/{path} b/{path}\n");
    patch += &match (mode(old), mode(new)) {
        (None, Some(new)) => format!("new file mode {new}\n"),
        (Some(old), None) => format!("deleted file mode {old}\n"),
        (Some(old), Some(new)) if old != new => format!("old mode {old}\nnew mode {new}\n"),
        _ => String::new(),
    };
    if old.as_ref().map_or(&[][..], |(bytes, _)| bytes) == new.as_ref().map_or(&[][..], |(bytes, _)| bytes) {
        return Some(patch);
    }
    let name = |side: &Side, prefix| side.as_ref().map_or("/dev/null".into(), |_| format!("{prefix}/{path}"));
    patch += &format!("--- {}\n+++ {}\n", name(old, "a"), name(new, "b"));
    let (old, new) = (lines(old)?, lines(new)?);
    let operations =
        similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, Some(Instant::now() + DEADLINE));
    for hunk in similar::group_diff_ops(operations, CONTEXT) {
        writeln!(patch, "{}", hunk_header(&hunk)?).ok()?;
        for change in hunk.iter().flat_map(|operation| operation.iter_changes(&old, &new)) {
            patch.push(match change.tag() {
                ChangeTag::Equal => ' ',
                ChangeTag::Delete => '-',
                ChangeTag::Insert => '+',
            });
            patch += change.value();
            patch += if change.value().ends_with('\n') { "" } else { "\n\\ No newline at end of file\n" };
        }
    }
    Some(patch)
}

fn hunk_header(hunk: &[similar::DiffOp]) -> Option<String> {
    let span = |range: fn(&similar::DiffOp) -> std::ops::Range<usize>| {
        let start = hunk.iter().map(|operation| range(operation).start).min()?;
        let length: usize = hunk.iter().map(|operation| range(operation).len()).sum();
        Some(format!("{},{length}", start + usize::from(length > 0)))
    };
    Some(format!("@@ -{} +{} @@", span(similar::DiffOp::old_range)?, span(similar::DiffOp::new_range)?))
}
