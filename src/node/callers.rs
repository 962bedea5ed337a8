//! The quirks of Node and npm that a mount has to know.
//!
//! npm is spared downloads where the lock can answer for a package. Node is kept from loading the wrong package:
//! `require` takes every error for "not here", and goes on to the `node_modules` of each folder above, and to
//! `NODE_PATH`. In a worktree inside another checkout it would find a copy there, and run it in silence. No errno
//! stops that search, so the mount ends the reader. Within a project, packages that hide another version are fetched
//! ahead instead.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{LAYOUT, Node, unbuilt};
use crate::basics::process::Process;
use crate::fs::rules::{ManagerRun, MountRules, Question};
use crate::plan::layout::Layout;
use crate::plan::{Package, Plan, Target};
use crate::store::Contents;
use crate::tree::Source;

impl MountRules for Node {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn package_manager(&self, process: Process, program: &str) -> Option<ManagerRun> {
        if matches!(program, "node" | "nodejs") { npm_run(&process.arguments()) } else { None }
    }

    /// npm renames a package to `.NAME-HASH` before it replaces or removes it.
    fn is_discarded(&self, name: &[u8]) -> bool {
        let hash = name.strip_prefix(b".").and_then(|name| name.rsplit(|&byte| byte == b'-').next());
        hash.is_some_and(|hash| {
            hash.len() == 8 && hash.len() + 2 < name.len() && hash.iter().all(u8::is_ascii_alphanumeric)
        })
    }

    fn routine_question(&self, package: &Source, name: &[u8]) -> Option<Question> {
        let leads_to_a_bin = || package.bins.iter().any(|bin| bin.components().any(|part| part.as_bytes() == name));
        match name {
            b"node_modules" => Some(Question::unless(package.has_bundle)),
            // `npm rebuild` asks each package whether it has something to compile.
            b"binding.gyp" => Some(Question::unless(package.has_script)),
            // `npm install` makes sure that each bin's link leads somewhere.
            _ if leads_to_a_bin() => Some(Question::NeedsTheArchive),
            _ => None,
        }
    }

    fn fallback_copy(&self, reader: Process, project: &Path, plan: &Plan, failed: &[Arc<Package>]) -> Option<PathBuf> {
        if !loads_modules(reader) {
            return None;
        }
        let names = Vec::from_iter(failed.iter().flat_map(|package| names_of(plan, package)));
        let search_path = reader.variable("NODE_PATH").unwrap_or_default();
        let elsewhere =
            std::env::split_paths(&search_path).filter(|path| path.is_absolute() && !path.starts_with(project));
        let folders = project.ancestors().skip(1).map(|above| above.join("node_modules")).chain(elsewhere);
        folders.flat_map(|folder| names.iter().map(move |name| folder.join(name))).find(|copy| copy.exists())
    }

    fn skipped_scripts_notice(&self, package: &Package, contents: &Contents) -> Option<String> {
        unbuilt::has_install_script(contents).then(|| unbuilt::notice(&[package.name.as_str()]))
    }
}

/// Whether a process is a JavaScript runtime, but for npm, which loads nothing of the project's.
fn loads_modules(process: Process) -> bool {
    // Distributions add the version, as in `node-22`.
    let program = process.program_name().unwrap_or_default();
    matches!(program.split(|c: char| !c.is_ascii_alphabetic()).next(), Some("node" | "nodejs" | "bun"))
        && npm_run(&process.arguments()).is_none()
}

/// Recognises npm, which replaces its command line with a title such as `npm ci` that has no flags.
fn npm_run(arguments: &[OsString]) -> Option<ManagerRun> {
    const CLEAN_INSTALLS: [&str; 8] =
        ["ci", "clean-install", "ic", "install-clean", "isntall-clean", "cit", "install-ci-test", "clean-install-test"];
    let title = arguments.first()?.to_string_lossy();
    let mut words = title.split(' ');
    if words.next() != Some("npm") {
        return None;
    }
    Some(ManagerRun { is_clean_install: words.next().is_some_and(|command| CLEAN_INSTALLS.contains(&command)) })
}

/// The names by which the plan lets code ask for a package, aliases included.
fn names_of<'a>(plan: &'a Plan, package: &Package) -> BTreeSet<&'a str> {
    let places = plan.places.iter().filter(|place| plan.package(place.package).digest == package.digest);
    let places = BTreeSet::from_iter(places.map(|place| &place.path));
    let links = plan.links.iter().filter(|link| matches!(&link.target, Target::Planned(path) if places.contains(path)));
    let paths = places.iter().copied().chain(links.map(|link| &link.path));
    paths.filter_map(|path| Some(LAYOUT.holder_and_name(path.as_str())?.1)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn npm_is_known_by_its_title() {
        let titled = |title: &str| npm_run(&[title.into()]);
        assert_eq!(titled("npm ci"), Some(ManagerRun { is_clean_install: true }));
        assert_eq!(titled("npm run ci"), Some(ManagerRun { is_clean_install: false }));
        assert_eq!(titled("npmish ci"), None);
        assert_eq!(npm_run(&["node", "npm", "ci"].map(OsString::from)), None);
    }

    #[test]
    fn only_a_name_with_npms_hash_is_discarded() {
        assert!(Node.is_discarded(b".react-Ab3dE9xZ"));
        for name in [".cache", "react-Ab3dE9xZ", ".-Ab3dE9xZ", ".react-backup"] {
            assert!(!Node.is_discarded(name.as_bytes()), "{name}");
        }
    }
}
