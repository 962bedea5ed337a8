//! Turns the nested `dependencies` of a version 1 lock into the folders of later versions.

use std::collections::BTreeMap;

use crate::node::entry::{Entry, Specs};
use crate::node::folder;
use crate::node::json::object;
use crate::node::origin::{Origin, split_spec};

/// A package as a version 1 lock has it, with the packages that are nested in it.
#[derive(Default)]
pub(super) struct Dependency {
    /// A version, an alias, a path, a URL or a git address.
    version: Option<String>,
    resolved: Option<String>,
    integrity: Option<String>,
    optional: bool,
    bundled: bool,
    requires: Specs,
    dependencies: BTreeMap<String, Dependency>,
}

object!(Dependency {
    "version" => version,
    "resolved" => resolved,
    "integrity" => integrity,
    "optional" => optional,
    "bundled" => bundled,
    "requires" => requires,
    "dependencies" => dependencies,
});

/// Returns an entry for each dependency at any depth. A linked folder gets two: the link and its target.
pub(super) fn flatten(dependencies: BTreeMap<String, Dependency>) -> Vec<Entry> {
    let mut packages = Vec::new();
    let mut stack = vec![(String::new(), dependencies)];
    while let Some((holder, dependencies)) = stack.pop() {
        for (name, dependency) in dependencies {
            let mut entry = Entry {
                folder: format!("{}/{name}", folder::modules(&holder)),
                resolved: dependency.resolved,
                integrity: dependency.integrity,
                in_bundle: dependency.bundled,
                ..Entry::default()
            };
            entry.declared.prod = dependency.requires;
            entry.flags.optional = dependency.optional;
            let version = dependency.version.unwrap_or_default();
            match (Origin::of(&version), version.strip_prefix("npm:")) {
                (Origin::Folder(target), _) => {
                    // The entry moves to the linked folder, and a link takes its place.
                    let folder = std::mem::replace(&mut entry.folder, target.into());
                    packages.push(Entry { folder, link: true, resolved: Some(target.into()), ..Entry::default() });
                }
                (_, Some(alias)) => {
                    let (name, version) = split_spec(alias);
                    entry.name = Some(name.into());
                    entry.version = Some(version.into());
                }
                (Origin::Unsupported, _) => entry.version = Some(version),
                _ => entry.resolved = Some(version),
            }
            stack.push((entry.folder.clone(), dependency.dependencies));
            packages.push(entry);
        }
    }
    packages
}
