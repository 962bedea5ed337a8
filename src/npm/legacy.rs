//! Turns the nested `dependencies` of a version 1 lock into the folders of later versions.

use std::collections::BTreeMap;

use super::graph;
use super::lockfile::{Entry, Ranges, deserialize_object};
use super::origin::{Origin, split_spec};

#[derive(Default)]
pub(super) struct Dependency {
    /// Also an alias, a path, a URL or a git address.
    version: String,
    resolved: Option<String>,
    integrity: Option<String>,
    dev: bool,
    optional: bool,
    bundled: bool,
    requires: Ranges,
    dependencies: BTreeMap<String, Dependency>,
}

deserialize_object!(Dependency {
    "version" => version,
    "resolved" => resolved,
    "integrity" => integrity,
    "dev" => dev,
    "optional" => optional,
    "bundled" => bundled,
    "requires" => requires,
    "dependencies" => dependencies,
});

pub(super) fn flatten(dependencies: BTreeMap<String, Dependency>) -> BTreeMap<String, Entry> {
    let mut packages = BTreeMap::from([(String::new(), Entry::default())]);
    let mut stack = vec![(String::new(), dependencies)];
    while let Some((holder, dependencies)) = stack.pop() {
        for (name, old) in dependencies {
            let mut folder = format!("{}/{name}", graph::modules(&holder));
            let mut entry = Entry {
                resolved: old.resolved,
                integrity: old.integrity,
                dev: old.dev,
                optional: old.optional,
                in_bundle: old.bundled,
                dependencies: old.requires,
                ..Entry::default()
            };
            match (Origin::of(&old.version), old.version.split_once(':')) {
                (Origin::Unsupported, Some(("file", target))) => {
                    let (dev, optional, resolved) = (entry.dev, entry.optional, Some(target.to_owned()));
                    packages.insert(folder, Entry { link: true, resolved, dev, optional, ..Entry::default() });
                    folder = target.into();
                }
                (Origin::Unsupported, Some(("npm", alias))) => {
                    let (name, version) = split_spec(alias);
                    (entry.name, entry.version) = (Some(name.into()), Some(version.into()));
                }
                (Origin::Unsupported, _) => entry.version = Some(old.version),
                _ => entry.resolved = Some(old.version),
            }
            stack.push((folder.clone(), old.dependencies));
            packages.entry(folder).or_insert(entry);
        }
    }
    packages
}
