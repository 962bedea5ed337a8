//! Chooses a lock's entries, and fills in what it leaves out and a lazy install must know: a hash
//! for each archive, a version 1 lock's bins, platforms and scripts, and which packages are addons.

use std::collections::{BTreeMap, HashMap};

use url::Url;

use super::allow::{Approval, Identity, Policy};
use super::entry::Entry;
use super::graph::Graph;
use super::registry::Registries;
use super::registry::package;
use super::{MANIFEST, Manifest, Selector, folder, scripts};
use crate::basics::digest::Blake3;
use crate::basics::encoding::{optional, quoted};
use crate::basics::home::{Home, ProjectDir};
use crate::basics::text;
use crate::ecosystem::{LeftOut, warn_of_loss};
use crate::error::{Error, Result};
use crate::plan::{Package, PackageId, Plan, PlanBuilder, RelPath};
use crate::store::{Contents, Store, Temp};

/// Entries that could not be fetched.
pub(super) type Failures = Vec<(usize, Error)>;
/// Takes URLs, each with whether it may fail.
type Download<'a> = &'a dyn Fn(&[(Url, bool)]) -> Result<Vec<Result<Temp>>>;
/// Takes a plan and which of its packages may fail, and returns those that did.
type Materialize<'a> = &'a dyn Fn(Plan, &dyn Fn(PackageId) -> bool) -> Result<Vec<(PackageId, Error)>>;

pub(crate) struct Completer<'a> {
    pub(crate) project: &'a ProjectDir,
    pub(crate) home: &'a Home,
    pub(crate) store: &'a Store,
    pub(crate) offline: bool,
    pub(crate) selector: Selector<'a>,
    pub(crate) policy: &'a Policy,
    pub(crate) unbuilt: &'a LeftOut,
    pub(crate) unfetched: &'a LeftOut,
    pub(crate) download: Download<'a>,
    pub(crate) materialize: Materialize<'a>,
}

impl Entry {
    /// What `LeftOut` has for it, if it cannot be fetched.
    fn address(&self) -> Option<(RelPath, Blake3)> {
        let [resolved, version] = [&self.resolved, &self.version].map(|text| optional(text.as_ref().map(quoted)));
        Some((self.folder.parse().ok()?, Blake3::of(format!("({resolved}, {version})").as_bytes())))
    }
}

impl Graph {
    /// The archives that the install can do without, as `LeftOut` would have them.
    pub(crate) fn optional(&self) -> LeftOut {
        self.packages
            .iter()
            .filter(|entry| entry.is_chosen && entry.flags.optional)
            .filter_map(Entry::address)
            .collect()
    }
}

impl Completer<'_> {
    /// Returns the optional packages that have just failed to arrive. What is learnt of one package
    /// may add or drop others, so it goes in rounds.
    pub(crate) fn complete(&self, lock: &mut Graph, registries: &mut Registries<'_>) -> Result<LeftOut> {
        let (mut is_seen, mut lost) = (vec![false; lock.packages.len()], LeftOut::new());
        for entry in lock.packages.iter_mut().filter(|entry| self.unfetched.contains_key(entry.folder.as_str())) {
            entry.is_lost = entry.address().is_some_and(|(folder, hash)| self.unfetched[&folder] == hash);
        }
        loop {
            self.selector.select(lock)?;
            let is_new =
                |&at: &usize| lock.packages[at].is_chosen && lock.has_archive(&lock.packages[at]) && !is_seen[at];
            let mut wanted = Vec::from_iter((0..lock.packages.len()).filter(is_new));
            wanted.iter().for_each(|&at| is_seen[at] = true);
            let (had_new, all) = (!wanted.is_empty(), wanted.len());
            let failures = self.pin_packed(lock, &wanted);
            lose(lock, failures, &mut wanted, &mut lost)?;
            self.pin_published(lock, &wanted, registries)?;
            let failures = self.pin_unhashed(lock, &wanted, registries)?;
            lose(lock, failures, &mut wanted, &mut lost)?;
            let failures = self.look_inside(lock, &wanted, registries)?;
            lose(lock, failures, &mut wanted, &mut lost)?;
            wanted.retain(|&at| {
                let entry = &mut lock.packages[at];
                let attempt = self.unbuilt.get(entry.folder.as_str()).filter(|_| !self.policy.ignores_all);
                entry.is_lost = entry.flags.optional && attempt.is_some_and(|it| *it == scripts::attempt(entry));
                !entry.is_lost
            });
            if wanted.len() == all && !(lock.is_legacy && had_new) {
                return Ok(lost);
            }
        }
    }

    pub(super) fn contents(&self, package: &Package) -> Result<Option<Contents>> {
        let is_sound = |contents: &Contents| {
            contents.listing().find(MANIFEST).is_none_or(|manifest| contents.read(manifest, 0, 1).is_ok())
        };
        self.store.contents(package)?.filter(is_sound).map_or_else(|| self.store.reopen(package), |it| Ok(Some(it)))
    }

    /// A lock may be silent about a `binding.gyp`, which npm builds all the same.
    fn may_be_addons(&self, lock: &Graph, wanted: &[usize]) -> Vec<usize> {
        let dependents = std::cell::LazyCell::new(|| lock.dependents());
        let is_allowed =
            |at: usize| self.policy.approval(&Identity::of(&lock.packages[at], &dependents[at])) == Approval::Allowed;
        let wanted = wanted.iter().copied().take_while(|_| self.policy.allows_any());
        wanted.filter(|&at| !lock.packages[at].has_install_script && is_allowed(at)).collect()
    }

    /// Reads the manifests that have to be, which takes their archives.
    fn look_inside(&self, lock: &mut Graph, wanted: &[usize], registries: &mut Registries<'_>) -> Result<Failures> {
        let wanted = if lock.is_legacy { wanted.to_vec() } else { self.may_be_addons(lock, wanted) };
        let mut packages = BTreeMap::new();
        for at in wanted {
            packages.insert(at, package(lock, &lock.packages[at], registries)?);
        }
        // Offline, an addon that is not in the store cannot be read either.
        let all = packages.len();
        packages.retain(|_, package| lock.is_legacy || !self.offline || self.store.has(package));
        lock.is_provisional |= packages.len() < all;
        let failures = self.fetch(lock, &packages, "that may run scripts, to see if they have any")?;
        failures.iter().for_each(|(at, _)| drop(packages.remove(at)));
        let has_peers = !self.selector.config.is_on("legacy-peer-deps");
        for at in (0..lock.packages.len()).take_while(|_| !packages.is_empty()) {
            let entry = &lock.packages[at];
            let holders =
                folder::holders(&entry.folder).filter(|_| lock.is_legacy && lock.is_in_holders_archive(entry));
            let found = std::iter::once(entry.folder.as_str())
                .chain(holders)
                .find_map(|it| Some((it, packages.get(&lock.find(it)?)?)));
            let Some((holder, package)) = found else { continue };
            let gone = || Error::other(format!("{holder} left the store during the install")).hint("try again");
            let (contents, inside) = (self.contents(package)?.ok_or_else(gone)?, &entry.folder[holder.len()..]);
            let has_gyp = contents.listing().find(&format!("{inside}/binding.gyp")).is_some();
            let (manifest, entry) = (read_manifest(&contents, inside), &mut lock.packages[at]);
            let has_script = super::INSTALL_EVENTS.iter().any(|event| manifest.script(event, |_| has_gyp).is_some());
            entry.has_install_script |= has_script && (has_gyp || lock.is_legacy || lock.is_terse);
            if lock.is_legacy {
                entry.adopt(Entry::from_manifest(&manifest.0).unwrap_or_default(), false, has_peers);
                let described = super::entry::DESCRIBED.iter().map(|&key| (key.into(), manifest.0[key].clone()));
                entry.described = Some(described.collect());
            }
        }
        if lock.is_legacy {
            lock.follow_edges();
        }
        Ok(failures)
    }

    pub(super) fn fetch(&self, lock: &Graph, packages: &BTreeMap<usize, Package>, why: &str) -> Result<Failures> {
        let (mut builder, mut entries) = (PlanBuilder::default(), HashMap::<_, Vec<_>>::new());
        for (&at, package) in packages.iter().filter(|(_, package)| !self.store.has(package)) {
            entries.entry(builder.package(package.clone())).or_default().push(at);
        }
        match entries.len() {
            0 => return Ok(Failures::new()),
            _ if self.offline => {}
            _ if lock.is_legacy => {
                tracing::info!(
                    "a version 1 lock lists no bins, so all is fetched now; for a lazy install, {}",
                    lock.cure
                );
            }
            number => tracing::info!("fetching {} {why}", text::count(number, "package")),
        }
        let may_fail = |id| entries[&id].iter().all(|&at| lock.packages[at].flags.optional);
        let failed = (self.materialize)(builder.finish(), &may_fail)?;
        Ok(failed.iter().flat_map(|(id, error)| entries[id].iter().map(|&at| (at, error.clone()))).collect())
    }
}

/// Fails unless all are optional.
fn lose(lock: &mut Graph, failures: Failures, wanted: &mut Vec<usize>, lost: &mut LeftOut) -> Result<()> {
    for (at, error) in failures {
        let entry = &mut lock.packages[at];
        if !entry.flags.optional {
            return Err(error);
        }
        warn_of_loss(&error);
        entry.is_lost = true;
        lost.extend(entry.address());
    }
    wanted.retain(|&at| !lock.packages[at].is_lost);
    Ok(())
}

/// Empty where it is missing or broken, which npm tolerates too.
pub(super) fn read_manifest(contents: &Contents, inside: &str) -> Manifest {
    let read = || {
        let file = contents.listing().find(&format!("{inside}/{MANIFEST}"))?;
        serde_json::from_str(&text::decode_leniently(contents.read(file, 0, text::MAX_MANIFEST).ok()?).ok()?).ok()
    };
    Manifest(read().unwrap_or_default())
}
