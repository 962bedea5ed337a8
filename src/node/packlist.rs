//! The files of a folder that its package would ship, by the rules that npm and pnpm share.

use std::path::{Path, PathBuf};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::yaml::words;
use super::{Manifest, json};
use crate::error::Result;

const NEVER: &str = ".git .svn .hg CVS .mochi .npmrc .npmignore .gitignore .DS_Store ._* .*.swp *.orig npm-debug.log \
    .lock-wscript .wafpickle-* /build/config.gypi /archived-packages /node_modules /package-lock.json /yarn.lock \
    /pnpm-lock.yaml /bun.lock /bun.lockb";
const ALWAYS: [&str; 4] = ["readme", "license", "licence", "copying"];

fn rules<'a>(folder: &Path, lines: impl IntoIterator<Item = &'a str>) -> Gitignore {
    let mut builder = GitignoreBuilder::new(folder);
    let _ = builder.case_insensitive(true);
    for line in lines {
        // npm passes over a pattern that it cannot read, too.
        let _ = builder.add_line(None, line.trim());
    }
    builder.build().unwrap_or_else(|_| Gitignore::empty())
}

/// `files` as rules, in which to be "ignored" is to be shipped. Each pattern starts at the top.
fn listed(top: &Path, patterns: &[String]) -> Gitignore {
    let anchored = |pattern: &String| {
        let (sign, rest) = pattern.strip_prefix('!').map_or(("", pattern.as_str()), |rest| ("!", rest));
        let rest = rest.trim_start_matches("./").trim_start_matches('/');
        // An exception with no slash counts at any depth.
        if sign == "!" && !rest.contains('/') { pattern.clone() } else { format!("{sign}/{rest}") }
    };
    rules(top, Vec::from_iter(patterns.iter().map(anchored)).iter().map(String::as_str))
}

/// By their paths from `top`, sorted.
pub(super) fn files(top: &Path) -> Result<Vec<PathBuf>> {
    let manifest = Manifest::load(top)?;
    let listed = words(&manifest.0["files"]).map(|patterns| listed(top, &patterns));
    let never = rules(top, NEVER.split_whitespace());
    let mut found = entry_points(top, &manifest);
    let mut stack = vec![(top.to_owned(), Vec::new())];
    while let Some((folder, mut ignores)) = stack.pop() {
        // `files` takes the place of the top's own ignore file.
        let file = [".npmignore", ".gitignore"].into_iter().map(|name| folder.join(name)).find(|path| path.is_file());
        if let Some(file) = file.filter(|_| folder != top || listed.is_none()) {
            ignores.push(rules(&folder, json::read_settings(&file)?.lines()));
        }
        for entry in fs_err::read_dir(&folder)? {
            let entry = entry?;
            let (path, kind) = (entry.path(), entry.file_type()?);
            let verdict = ignores.iter().rev().map(|it| it.matched(&path, kind.is_dir())).find(|it| !it.is_none());
            let is_ignored = verdict.is_some_and(|verdict| verdict.is_ignore());
            let is_listed =
                || listed.as_ref().is_none_or(|it| it.matched_path_or_any_parents(&path, false).is_ignore());
            if never.matched(&path, kind.is_dir()).is_ignore() {
                continue;
            }
            if kind.is_dir() && !is_ignored {
                stack.push((path, ignores.clone()));
            } else if kind.is_file() && ((!is_ignored && is_listed()) || (folder == top && is_always_shipped(&path))) {
                found.extend(path.strip_prefix(top).map(Path::to_owned));
            }
        }
    }
    found.sort();
    found.dedup();
    Ok(found)
}

fn is_always_shipped(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let stem = name.split('.').next().unwrap_or_default();
    name == super::MANIFEST || (ALWAYS.contains(&stem) && !name.ends_with(['~', '$']))
}

/// These are shipped whatever the rules say.
fn entry_points(top: &Path, manifest: &Manifest) -> Vec<PathBuf> {
    let fields = ["main", "browser", "bin"].map(|field| super::launchers::commands(&manifest.0[field], "any"));
    let named = fields.into_iter().flatten().map(|(_, file)| PathBuf::from(file));
    named.filter(|path| std::fs::symlink_metadata(top.join(path)).is_ok_and(|it| it.is_file())).collect()
}
