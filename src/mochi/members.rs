//! Expands a workspace's `members` and `exclude` globs into the folders of its members.
//!
//! A pattern is followed one component at a time, so only the folders that it can match are read.

use std::collections::BTreeSet;
use std::path::{Component, Path};

use globset::{GlobBuilder, GlobMatcher};

use super::manifest::{Location, MANIFEST, WORKSPACE_MANIFEST, WorkspaceInfo};
use crate::basics::disk::IfFound;
use crate::error::{Code, Error, Result};

/// Returns the members' folders, relative to the root. The root itself is not among them.
///
/// A folder without a manifest is skipped if a glob matched it, and is an error if it was named outright.
pub(super) fn expand(root: &Path, info: &WorkspaceInfo) -> Result<BTreeSet<String>> {
    let mut members = BTreeSet::new();
    let excluded = info
        .exclude
        .iter()
        .map(|(pattern, at)| matcher(&components(pattern, at)?.join("/"), at))
        .collect::<Result<Vec<_>>>()?;
    for (pattern, at) in &info.members {
        let mut folders = BTreeSet::from([String::new()]);
        for part in components(pattern, at)? {
            folders = expand_component(root, folders, part, at)?;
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
                return Err(escape_error(&folder, at));
            }
            members.insert(folder);
        }
    }
    Ok(members)
}

fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

fn escape_error(what: &str, at: &Location) -> Error {
    at.error(Code::WorkspaceEscape, format!("`{what}` leaves the workspace's root"))
        .hint("keep members below the root; use a `path` dependency for code elsewhere")
}

/// Splits a pattern at its slashes. Fails if the pattern is absolute or has a `..`.
fn components<'a>(pattern: &'a str, at: &Location) -> Result<Vec<&'a str>> {
    if Path::new(pattern).components().any(|part| !matches!(part, Component::Normal(_) | Component::CurDir)) {
        return Err(escape_error(pattern, at));
    }
    Ok(pattern.split('/').filter(|part| !matches!(*part, "" | ".")).collect())
}

fn matcher(pattern: &str, at: &Location) -> Result<GlobMatcher> {
    let glob = GlobBuilder::new(pattern).literal_separator(true).build();
    Ok(glob
        .map_err(|error| at.error(Code::ManifestSyntax, error.to_string()).hint("write a glob such as \"packages/*\""))?
        .compile_matcher())
}

/// Returns the folders that `part`, one component of a pattern, leads to from any of `folders`.
fn expand_component(root: &Path, folders: BTreeSet<String>, part: &str, at: &Location) -> Result<BTreeSet<String>> {
    let join = |folder: &str, name: &str| if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") };
    if !is_glob(part) {
        return Ok(folders.iter().map(|folder| join(folder, part)).collect());
    }
    let glob = matcher(part, at)?;
    let is_recursive = part == "**";
    let mut found = if is_recursive { folders.clone() } else { BTreeSet::new() };
    let mut stack = Vec::from_iter(folders);
    while let Some(folder) = stack.pop() {
        for entry in fs_err::read_dir(root.join(&folder)).if_found()?.into_iter().flatten() {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            // Installed packages have manifests too, and looking at them would download them.
            if name.starts_with('.') || name == "node_modules" {
                continue;
            }
            // `**` does not follow links.
            let is_folder = if is_recursive { entry.file_type()?.is_dir() } else { entry.path().is_dir() };
            if !is_folder || !glob.is_match(&name) {
                continue;
            }
            let is_new = found.insert(join(&folder, &name));
            if is_new && is_recursive {
                stack.push(join(&folder, &name));
            }
        }
    }
    Ok(found)
}
