//! Turns the nested `dependencies` of a version 1 lock into the folders of later versions.

use std::collections::BTreeMap;

use crate::node::entry::{Entry, Specs};
use crate::node::folder;
use crate::node::json::object;
use crate::node::origin::{Origin, split_spec};

#[derive(Default)]
pub(super) struct Dependency {
    /// Also an alias, a path, a URL or a git address.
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

pub(super) fn flatten(dependencies: BTreeMap<String, Dependency>) -> Vec<Entry> {
    let (mut packages, mut stack) = (Vec::new(), vec![(String::new(), dependencies)]);
    while let Some((holder, dependencies)) = stack.pop() {
        for (name, old) in dependencies {
            let (folder, version) = (format!("{}/{name}", folder::modules(&holder)), old.version.unwrap_or_default());
            let (resolved, integrity) = (old.resolved, old.integrity);
            let mut entry = Entry { folder, resolved, integrity, in_bundle: old.bundled, ..Entry::default() };
            (entry.declared.prod, entry.flags.optional) = (old.requires, old.optional);
            match (Origin::of(&version), version.strip_prefix("npm:")) {
                (Origin::Folder(target), _) => {
                    let folder = std::mem::replace(&mut entry.folder, target.into());
                    packages.push(Entry { folder, link: true, resolved: Some(target.into()), ..Entry::default() });
                }
                (_, Some(alias)) => {
                    let (name, version) = split_spec(alias);
                    (entry.name, entry.version) = (Some(name.into()), Some(version.into()));
                }
                (Origin::Unsupported, _) => entry.version = Some(version),
                _ => entry.resolved = Some(version),
            }
            stack.push((entry.folder.clone(), old.dependencies));
            packages.push(entry);
        }
    }
    packages
}
