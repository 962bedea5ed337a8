//! Chooses the entries of a lock to install, and fills in what the lock leaves out and a lazy install must know.
//!
//! That is a hash for each archive; a version 1 lock's bins, platforms and scripts; and which packages are native
//! addons. This file has the [`Completer`] and its main loop. `pin.rs` adds the steps that hash an archive, and
//! `facts.rs` those that ask a registry.

use std::collections::{BTreeMap, HashMap};

use url::Url;

use super::allow::{Approval, Identity, Policy};
use super::entry::{DESCRIBED, Entry, Sections};
use super::graph::Graph;
use super::registry::{Registries, package};
use super::{INSTALL_EVENTS, MANIFEST, Manifest, Selector, folder, scripts};
use crate::basics::digest::Blake3;
use crate::basics::encoding::{optional, quoted};
use crate::basics::home::{Home, ProjectDir};
use crate::basics::text;
use crate::ecosystem::{LeftOut, warn_of_loss};
use crate::error::{Error, Result};
use crate::plan::{Package, PackageId, Plan, PlanBuilder, RelPath};
use crate::store::{Contents, Store, Temp};

/// The entries that could not be fetched, each by its index in the graph.
pub(super) type Failures = Vec<(usize, Error)>;
/// Downloads URLs to temporary files. Each URL comes with whether it may fail.
type Download<'a> = &'a dyn Fn(&[(Url, bool)]) -> Result<Vec<Result<Temp>>>;
/// Fetches a plan's packages into the store, given a test of which may fail. Returns the packages that did fail.
type Materialize<'a> = &'a dyn Fn(Plan, &dyn Fn(PackageId) -> bool) -> Result<Vec<(PackageId, Error)>>;

/// Fills in a graph with what its lock does not say, from the store, the registries and the archives.
pub(crate) struct Completer<'a> {
    pub(crate) project: &'a ProjectDir,
    pub(crate) home: &'a Home,
    pub(crate) store: &'a Store,
    pub(crate) offline: bool,
    pub(crate) permit: &'a super::tool::ToolPermit,
    pub(crate) selector: Selector<'a>,
    pub(crate) policy: &'a Policy,
    /// The optional packages whose scripts failed in an earlier install.
    pub(crate) unbuilt: &'a LeftOut,
    /// The optional packages that an earlier install could not fetch.
    pub(crate) unfetched: &'a LeftOut,
    pub(crate) download: Download<'a>,
    pub(crate) materialize: Materialize<'a>,
}

impl Entry {
    /// The key and the hash that `LeftOut` has for this entry if it cannot be fetched.
    fn left_out_record(&self) -> Option<(RelPath, Blake3)> {
        let [resolved, version] = [&self.resolved, &self.version].map(|text| optional(text.as_ref().map(quoted)));
        Some((self.folder.parse().ok()?, Blake3::of(format!("({resolved}, {version})").as_bytes())))
    }
}

impl Graph {
    /// The chosen entries that the install can do without, as `LeftOut` would record them.
    pub(crate) fn optional(&self) -> LeftOut {
        self.packages
            .iter()
            .filter(|entry| entry.is_chosen && entry.flags.optional)
            .filter_map(Entry::left_out_record)
            .collect()
    }
}

impl Completer<'_> {
    /// Chooses the entries to install, and completes each. Returns the optional packages that have just failed to
    /// arrive. What is learnt of one package may add or drop others, so the work goes in rounds.
    pub(crate) fn complete(&self, lock: &mut Graph, registries: &mut Registries<'_>) -> Result<LeftOut> {
        let mut is_seen = vec![false; lock.packages.len()];
        let mut lost = LeftOut::new();
        for entry in lock.packages.iter_mut().filter(|entry| self.unfetched.contains_key(entry.folder.as_str())) {
            entry.is_lost = entry.left_out_record().is_some_and(|(folder, hash)| self.unfetched[&folder] == hash);
        }
        loop {
            self.selector.select(lock)?;
            let is_new =
                |&at: &usize| lock.packages[at].is_chosen && lock.has_archive(&lock.packages[at]) && !is_seen[at];
            let mut wanted = Vec::from_iter((0..lock.packages.len()).filter(is_new));
            for &at in &wanted {
                is_seen[at] = true;
            }
            let new_count = wanted.len();

            let failures = self.pin_packed(lock, &wanted);
            leave_out(lock, failures, &mut wanted, &mut lost)?;
            self.pin_published(lock, &wanted, registries)?;
            let failures = self.pin_unhashed(lock, &wanted, registries)?;
            leave_out(lock, failures, &mut wanted, &mut lost)?;
            let failures = self.inspect_archives(lock, &wanted, registries)?;
            leave_out(lock, failures, &mut wanted, &mut lost)?;
            for &at in &wanted {
                let entry = &mut lock.packages[at];
                entry.is_lost = entry.flags.optional && self.would_fail_to_build(entry);
            }
            wanted.retain(|&at| !lock.packages[at].is_lost);

            let has_lost_any = wanted.len() < new_count;
            // The manifests that were read for a version 1 lock may have changed its edges.
            let may_have_new_edges = lock.is_legacy && new_count > 0;
            if !has_lost_any && !may_have_new_edges {
                return Ok(lost);
            }
        }
    }

    /// Whether scripts are to be run, and the entry's have already failed with the same archive and the same Node.
    fn would_fail_to_build(&self, entry: &Entry) -> bool {
        let failed_attempt = self.unbuilt.get(entry.folder.as_str());
        !self.policy.ignores_all && failed_attempt.is_some_and(|failed| *failed == scripts::attempt(entry))
    }

    /// Opens a package in the store, and unpacks its archive again if its tree is missing or its manifest cannot be
    /// read. Returns `None` if that takes an archive that the store lacks.
    pub(super) fn contents(&self, package: &Package) -> Result<Option<Contents>> {
        let is_sound = |contents: &Contents| {
            contents.listing().find(MANIFEST).is_none_or(|manifest| contents.read(manifest, 0, 1).is_ok())
        };
        match self.store.contents(package)?.filter(is_sound) {
            Some(contents) => Ok(Some(contents)),
            None => self.store.reopen(package),
        }
    }

    /// The entries of `wanted` that may run scripts, but have none according to the lock. A lock may be silent about
    /// a `binding.gyp`, which npm builds all the same.
    fn may_be_addons(&self, lock: &Graph, wanted: &[usize]) -> Vec<usize> {
        if !self.policy.allows_any() {
            return Vec::new();
        }
        let dependents = std::cell::LazyCell::new(|| lock.dependents());
        let is_allowed =
            |at: usize| self.policy.approval(&Identity::of(&lock.packages[at], &dependents[at])) == Approval::Allowed;
        wanted.iter().copied().filter(|&at| !lock.packages[at].has_install_script && is_allowed(at)).collect()
    }

    /// Fetches the archives whose manifests have to be read, and updates their entries: all of `wanted` for a
    /// version 1 lock, and otherwise those that may be addons.
    fn inspect_archives(
        &self,
        lock: &mut Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<Failures> {
        let wanted = if lock.is_legacy { wanted.to_vec() } else { self.may_be_addons(lock, wanted) };
        let mut packages = BTreeMap::new();
        for at in wanted {
            packages.insert(at, package(lock, &lock.packages[at], registries)?);
        }
        // Offline, an addon that is not in the store cannot be read either.
        let wanted_count = packages.len();
        packages.retain(|_, package| lock.is_legacy || !self.offline || self.store.has(package));
        lock.is_provisional |= packages.len() < wanted_count;
        let failures = self.fetch(lock, &packages, "that may run scripts, to see if they have any")?;
        for (at, _) in &failures {
            packages.remove(at);
        }
        if !packages.is_empty() {
            self.learn_from_manifests(lock, &packages)?;
        }
        if lock.is_legacy {
            lock.follow_edges();
        }
        Ok(failures)
    }

    /// Updates each entry whose files are in one of `packages` from its own `package.json`.
    fn learn_from_manifests(&self, lock: &mut Graph, packages: &BTreeMap<usize, Package>) -> Result<()> {
        let sections = Sections { dev: false, peer: !self.selector.config.is_on("legacy-peer-deps") };
        for at in 0..lock.packages.len() {
            let entry = &lock.packages[at];
            let Some((holder, package)) = archive_of(lock, entry, packages) else { continue };
            let gone = || Error::other(format!("{holder} left the store during the install")).hint("try again");
            let contents = self.contents(package)?.ok_or_else(gone)?;
            let inside = &entry.folder[holder.len()..];
            let has_gyp = contents.listing().find(&format!("{inside}/binding.gyp")).is_some();
            let manifest = read_manifest(&contents, inside);
            let has_script = INSTALL_EVENTS.iter().any(|event| manifest.script(event, |_| has_gyp).is_some());

            let entry = &mut lock.packages[at];
            entry.has_install_script |= has_script && (has_gyp || lock.is_legacy || lock.is_terse);
            if lock.is_legacy {
                entry.adopt(Entry::from_manifest(&manifest.0).unwrap_or_default(), sections);
                let described = DESCRIBED.iter().map(|&key| (key.into(), manifest.0[key].clone()));
                entry.described = Some(described.collect());
            }
        }
        Ok(())
    }

    /// Fetches those of `packages` that the store lacks. They are keyed by their entries' indexes, and `why` ends the
    /// notice that the user sees. Only optional packages may fail.
    pub(super) fn fetch(&self, lock: &Graph, packages: &BTreeMap<usize, Package>, why: &str) -> Result<Failures> {
        let mut builder = PlanBuilder::default();
        // Several entries may share one package.
        let mut entries = HashMap::<_, Vec<_>>::new();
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

/// Finds which of `packages` has an entry's files, and returns it with its folder. That is the entry's own
/// package or, for a bundled entry of a version 1 lock, that of the nearest entry above it.
fn archive_of<'a>(
    lock: &Graph,
    entry: &'a Entry,
    packages: &'a BTreeMap<usize, Package>,
) -> Option<(&'a str, &'a Package)> {
    let package_at = |folder: &'a str| Some((folder, packages.get(&lock.find(folder)?)?));
    match package_at(&entry.folder) {
        None if lock.is_legacy && lock.is_in_holders_archive(entry) => {
            folder::holders(&entry.folder).find_map(package_at)
        }
        own => own,
    }
}

/// Moves the entries that have failed from `wanted` to `lost`, with a warning. The failure of an entry that is
/// not optional is returned as an error.
fn leave_out(lock: &mut Graph, failures: Failures, wanted: &mut Vec<usize>, lost: &mut LeftOut) -> Result<()> {
    for (at, error) in failures {
        let entry = &mut lock.packages[at];
        if !entry.flags.optional {
            return Err(error);
        }
        warn_of_loss(&error);
        entry.is_lost = true;
        if let Some((folder, hash)) = entry.left_out_record() {
            lost.insert(folder, hash);
        }
    }
    wanted.retain(|&at| !lock.packages[at].is_lost);
    Ok(())
}

/// Reads the manifest in the folder `inside` of a package. One that is missing or broken reads as empty, since npm
/// tolerates that too.
pub(super) fn read_manifest(contents: &Contents, inside: &str) -> Manifest {
    let read = || {
        let file = contents.listing().find(&format!("{inside}/{MANIFEST}"))?;
        let bytes = contents.read(file, 0, text::MAX_MANIFEST).ok()?;
        let source = text::decode_leniently(bytes).ok()?;
        serde_json::from_str(&source).ok()
    };
    Manifest(read().unwrap_or_default())
}
