//! Expands a workspace's `members` and `exclude` globs.

use std::collections::BTreeSet;
use std::path::{Component, Path};

use globset::{GlobBuilder, GlobMatcher};

use super::manifest::{Location, MANIFEST, WORKSPACE_MANIFEST, WorkspaceInfo};
use crate::basics::disk::IfFound;
use crate::error::{Code, Result};

/// The folders of the members, relative to the root, which is not among them.
pub(super) fn expand(root: &Path, info: &WorkspaceInfo) -> Result<BTreeSet<String>> {
    let mut members = BTreeSet::new();
    let excluded = info
        .exclude
        .iter()
        .map(|(pattern, at)| matcher(&parts(pattern, at)?.join("/"), at))
        .collect::<Result<Vec<_>>>()?;
    for (pattern, at) in &info.members {
        let mut folders = BTreeSet::from([String::new()]);
        for part in parts(pattern, at)? {
            folders = step(root, folders, part, at)?;
        }
        for folder in folders.into_iter().filter(|folder| !folder.is_empty()) {
            let path = root.join(&folder);
            if Path::new(&folder).ancestors().any(|above| excluded.iter().any(|glob| glob.is_match(above))) {
                continue;
            }
            if !path.join(MANIFEST).is_file() && !path.join(WORKSPACE_MANIFEST).is_file() {
                if is_glob(pattern) {
                    continue;
                }
                return Err(at
                    .error(Code::NoManifest, format!("the member `{pattern}` has no {MANIFEST}"))
                    .hint("correct the path, or run `mochi pkg init` there"));
            }
            if !crate::platform::canonicalize(&path)?.starts_with(root) {
                return Err(leaves(&folder, at));
            }
            members.insert(folder);
        }
    }
    Ok(members)
}

fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

fn leaves(what: &str, at: &Location) -> crate::error::Error {
    at.error(Code::WorkspaceEscape, format!("`{what}` leaves the workspace's root"))
        .hint("keep members below the root; use a `path` dependency for code elsewhere")
}

fn parts<'a>(pattern: &'a str, at: &Location) -> Result<Vec<&'a str>> {
    if Path::new(pattern).components().any(|part| !matches!(part, Component::Normal(_) | Component::CurDir)) {
        return Err(leaves(pattern, at));
    }
    Ok(pattern.split('/').filter(|part| !matches!(*part, "" | ".")).collect())
}

fn matcher(pattern: &str, at: &Location) -> Result<GlobMatcher> {
    let glob = GlobBuilder::new(pattern).literal_separator(true).build();
    Ok(glob
        .map_err(|error| at.error(Code::ManifestSyntax, error.to_string()).hint("write a glob such as \"packages/*\""))?
        .compile_matcher())
}

/// The folders that one more component of a pattern leads to.
fn step(root: &Path, folders: BTreeSet<String>, part: &str, at: &Location) -> Result<BTreeSet<String>> {
    let join = |folder: &str, name: &str| if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") };
    if !is_glob(part) {
        return Ok(folders.iter().map(|folder| join(folder, part)).collect());
    }
    let (glob, is_deep) = (matcher(part, at)?, part == "**");
    let mut found = if is_deep { folders.clone() } else { BTreeSet::new() };
    let mut stack = Vec::from_iter(folders);
    while let Some(folder) = stack.pop() {
        for entry in fs_err::read_dir(root.join(&folder)).if_found()?.into_iter().flatten() {
            let entry = entry?;
            // Installed packages have manifests too, and looking at them would download them.
            let Some(name) =
                entry.file_name().into_string().ok().filter(|name| !name.starts_with('.') && name != "node_modules")
            else {
                continue;
            };
            let is_folder = if is_deep { entry.file_type()?.is_dir() } else { entry.path().is_dir() };
            if is_folder && glob.is_match(&name) && found.insert(join(&folder, &name)) && is_deep {
                stack.push(join(&folder, &name));
            }
        }
    }
    Ok(found)
}
