//! Lists the files of a folder that its package would ship, by the rules that npm and pnpm share.

use std::path::{Path, PathBuf};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::yaml::words;
use super::{Manifest, json};
use crate::error::Result;

/// The patterns of what is never shipped.
const NEVER: &str = ".git .svn .hg CVS .mochi .npmrc .npmignore .gitignore .DS_Store ._* .*.swp *.orig npm-debug.log \
    .lock-wscript .wafpickle-* /build/config.gypi /archived-packages /node_modules /package-lock.json /yarn.lock \
    /pnpm-lock.yaml /bun.lock /bun.lockb";
/// The files at a package's top that are always shipped, with any extension and in any case.
const ALWAYS: [&str; 4] = ["readme", "license", "licence", "copying"];

/// Compiles the lines of an ignore file that lies in `folder`.
fn rules<'a>(folder: &Path, lines: impl IntoIterator<Item = &'a str>) -> Gitignore {
    let mut builder = GitignoreBuilder::new(folder);
    let _ = builder.case_insensitive(true);
    for line in lines {
        // npm passes over a pattern that it cannot read, too.
        let _ = builder.add_line(None, line.trim());
    }
    builder.build().unwrap_or_else(|_| Gitignore::empty())
}

/// Compiles a manifest's `files` into rules in which to be "ignored" is to be shipped. Each pattern starts at the
/// package's top.
fn rules_of_files_field(top: &Path, patterns: &[String]) -> Gitignore {
    let anchored = |pattern: &String| {
        let (sign, rest) = pattern.strip_prefix('!').map_or(("", pattern.as_str()), |rest| ("!", rest));
        let rest = rest.trim_start_matches("./").trim_start_matches('/');
        // An exception with no slash counts at any depth.
        if sign == "!" && !rest.contains('/') { pattern.clone() } else { format!("{sign}/{rest}") }
    };
    rules(top, Vec::from_iter(patterns.iter().map(anchored)).iter().map(String::as_str))
}

/// The files that the package at `top` ships, as sorted paths from there.
pub(super) fn files(top: &Path) -> Result<Vec<PathBuf>> {
    let manifest = Manifest::load(top)?;
    let listed = words(&manifest.0["files"]).map(|patterns| rules_of_files_field(top, &patterns));
    let never = rules(top, NEVER.split_whitespace());
    let mut found = entry_points(top, &manifest);
    let mut stack = vec![(top.to_owned(), Vec::new())];
    while let Some((folder, mut ignores)) = stack.pop() {
        let file = [".npmignore", ".gitignore"].into_iter().map(|name| folder.join(name)).find(|path| path.is_file());
        // The manifest's `files` takes the place of the top folder's ignore file.
        if let Some(file) = file
            && (folder != top || listed.is_none())
        {
            ignores.push(rules(&folder, json::read_settings(&file)?.lines()));
        }
        for entry in fs_err::read_dir(&folder)? {
            let entry = entry?;
            let path = entry.path();
            let kind = entry.file_type()?;
            // The innermost ignore file that has a rule for the path decides.
            let mut matches = ignores.iter().rev().map(|rules| rules.matched(&path, kind.is_dir()));
            let is_ignored = matches.find(|found| !found.is_none()).is_some_and(|found| found.is_ignore());
            let is_listed =
                || listed.as_ref().is_none_or(|rules| rules.matched_path_or_any_parents(&path, false).is_ignore());
            if never.matched(&path, kind.is_dir()).is_ignore() {
                continue;
            }
            if kind.is_dir() && !is_ignored {
                stack.push((path, ignores.clone()));
            } else if kind.is_file()
                && ((!is_ignored && is_listed()) || (folder == top && is_always_shipped(&path)))
                && let Ok(inside) = path.strip_prefix(top)
            {
                found.push(inside.to_owned());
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

/// The files that `main`, `browser` and `bin` name, which are shipped whatever the rules say.
fn entry_points(top: &Path, manifest: &Manifest) -> Vec<PathBuf> {
    let fields = ["main", "browser", "bin"].map(|field| super::launchers::commands(&manifest.0[field], "any"));
    let named = fields.into_iter().flatten().map(|(_, file)| PathBuf::from(file));
    named.filter(|path| std::fs::symlink_metadata(top.join(path)).is_ok_and(|metadata| metadata.is_file())).collect()
}
