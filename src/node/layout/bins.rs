//! The `.bin` of one `node_modules`: links where the lock names the commands, and else scripts
//! that are made at the first look.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::node::bin_precedence::BinPrecedence;
use crate::node::entry::Entry;
use crate::node::graph::Graph;
use crate::plan::path::link_text;
use crate::plan::recipe::{Owner, Recipe, Supply};
use crate::plan::{Link, PackageId, Place, PlanBuilder, RelPath, Target};

/// A package whose commands may be in it.
pub(super) struct Offer<'a> {
    pub(super) entry: &'a Entry,
    /// `None` for source code and bundled packages.
    pub(super) package: Option<PackageId>,
    /// Its name here, and the folder that a link goes through.
    pub(super) alias: &'a str,
    pub(super) way: String,
    pub(super) is_link: bool,
    /// It beats one that was only hoisted here.
    pub(super) is_direct: bool,
}

impl Offer<'_> {
    fn name(&self) -> &str {
        self.entry.name.as_deref().unwrap_or(self.alias)
    }
}

impl Entry {
    pub(in crate::node) fn has_commands(&self) -> bool {
        self.has_bin || !self.bin.is_null()
    }
}

pub(super) fn add(builder: &mut PlanBuilder, graph: &Graph, modules: &str, offers: &[Offer<'_>]) -> Result<()> {
    if offers.iter().any(|offer| offer.entry.has_bin) {
        return scripts(builder, modules, offers, |_| Vec::new());
    }
    let mut offers = Vec::from_iter(offers);
    offers.sort_by_cached_key(|offer| (!offer.is_direct, BinPrecedence::new(&offer.way, offer.is_link)));
    let mut links = BTreeMap::new();
    for offer in offers {
        for (command, file) in offer.entry.bins(offer.name()) {
            let target = format!("{}/{file}", offer.way).parse::<RelPath>();
            links.entry(command).or_insert(target.map_err(|why| graph.invalid(offer.entry, why))?);
        }
    }
    for (command, target) in links {
        let path = format!("{modules}/.bin/{command}").parse().map_err(Error::other)?;
        builder.plan.links.push(Link { path, target: Target::Planned(target) });
    }
    Ok(())
}

/// `search` gives the folders that a package's commands get on `NODE_PATH`.
pub(super) fn scripts(
    builder: &mut PlanBuilder,
    modules: &str,
    offers: &[Offer<'_>],
    search: impl Fn(&Entry) -> Vec<String>,
) -> Result<()> {
    let from = format!("{modules}/.bin/command");
    // A member's `.bin` may be served at another path of the same depth.
    let is_members = !modules.starts_with("node_modules");
    let way_to = |folder: &str| match is_members {
        true => format!("{}{folder}", "../".repeat(from.matches('/').count())),
        false => link_text(&from, folder),
    };
    let owner = |offer @ &Offer { entry, is_direct, .. }: &Offer<'_>| {
        let package = offer.package.filter(|_| entry.has_bin);
        let supply = match package {
            Some(id) => Supply::Package(Arc::clone(builder.plan.package(id))),
            None => Supply::Known { name: offer.name().into(), commands: entry.bins(offer.name()) },
        };
        let search = search(entry).iter().map(|folder| way_to(folder)).collect();
        let may_change = package.is_none() || entry.has_install_script;
        Owner { supply, folder: way_to(&entry.folder), search, is_direct, may_change }
    };
    let owners = Vec::from_iter(offers.iter().map(owner));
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
