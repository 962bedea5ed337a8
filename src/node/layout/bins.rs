//! Makes the `.bin` of one `node_modules`.
//!
//! Where the lock names all the commands, each is a link. Otherwise the `.bin` is a derived package of scripts,
//! which is made when it is first read.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::node::bin_precedence::BinPrecedence;
use crate::node::entry::Entry;
use crate::node::graph::Graph;
use crate::plan::path::link_text;
use crate::plan::recipe::{Owner, Recipe, Supply};
use crate::plan::{Link, PackageId, Place, PlanBuilder, RelPath, Target};

/// A package whose commands may go in a `.bin`.
pub(super) struct Provider<'a> {
    pub(super) entry: &'a Entry,
    /// The plan's package for the entry. It is `None` for source code and bundled packages.
    pub(super) package: Option<PackageId>,
    /// The package's name in this `node_modules`.
    pub(super) alias: &'a str,
    /// The folder through which a command's link reaches the package's files.
    pub(super) folder: String,
    pub(super) is_link: bool,
    /// The package is a direct dependency, so its commands beat those of one that was only hoisted here.
    pub(super) is_direct: bool,
}

impl Provider<'_> {
    fn name(&self) -> &str {
        self.entry.name.as_deref().unwrap_or(self.alias)
    }
}

impl Entry {
    pub(in crate::node) fn has_commands(&self) -> bool {
        self.has_bin || !self.bin.is_null()
    }
}

/// Adds the `.bin` of the folder `modules`: links if the lock names every provider's commands, and else scripts.
pub(super) fn add(builder: &mut PlanBuilder, graph: &Graph, modules: &str, providers: &[Provider<'_>]) -> Result<()> {
    if providers.iter().any(|provider| provider.entry.has_bin) {
        return add_scripts(builder, modules, providers, |_| Vec::new());
    }
    let mut providers = Vec::from_iter(providers);
    providers
        .sort_by_cached_key(|provider| (!provider.is_direct, BinPrecedence::new(&provider.folder, provider.is_link)));
    let mut links = BTreeMap::new();
    for provider in providers {
        for (command, file) in provider.entry.bins(provider.name()) {
            let target = format!("{}/{file}", provider.folder).parse::<RelPath>();
            links.entry(command).or_insert(target.map_err(|why| graph.invalid(provider.entry, why))?);
        }
    }
    for (command, target) in links {
        let path = format!("{modules}/.bin/{command}").parse().map_err(Error::other)?;
        builder.plan.links.push(Link { path, target: Target::Planned(target) });
    }
    Ok(())
}

/// Adds the `.bin` of the folder `modules` as a package of scripts. `search` gives the folders that a package's
/// commands get on `NODE_PATH`.
pub(super) fn add_scripts(
    builder: &mut PlanBuilder,
    modules: &str,
    providers: &[Provider<'_>],
    search: impl Fn(&Entry) -> Vec<String>,
) -> Result<()> {
    let from = format!("{modules}/.bin/command");
    // A member's `.bin` may be served at another path of the same depth, so its paths climb all the way to the root.
    let is_in_member = !modules.starts_with("node_modules");
    let path_to = |folder: &str| {
        if is_in_member {
            format!("{}{folder}", "../".repeat(from.matches('/').count()))
        } else {
            link_text(&from, folder)
        }
    };
    let owner = |provider @ &Provider { entry, is_direct, .. }: &Provider<'_>| {
        // The archive is needed only where the lock does not name the commands.
        let package = if entry.has_bin { provider.package } else { None };
        let supply = match package {
            Some(id) => Supply::Package(Arc::clone(builder.plan.package(id))),
            None => Supply::Known { name: provider.name().into(), commands: entry.bins(provider.name()) },
        };
        let search = search(entry).iter().map(|folder| path_to(folder)).collect();
        let may_change = package.is_none() || entry.has_install_script;
        Owner { supply, folder: path_to(&entry.folder), search, is_direct, may_change }
    };
    let owners = Vec::from_iter(providers.iter().map(owner));
    if !owners.is_empty() {
        let name = ".bin".parse().map_err(Error::other)?;
        let id = builder.package(Recipe::Commands(owners).into_package(
            name,
            (&semver::Version::new(0, 0, 0)).into(),
            crate::plan::ArchiveFormat::PackageTar,
        ));
        builder.plan.places.push(Place::new(format!("{modules}/.bin").parse().map_err(Error::other)?, id));
    }
    Ok(())
}
