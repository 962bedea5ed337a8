//! Asks registries for the *facts* that a lock leaves out: a package's bins, platforms, peers and integrity.
//!
//! Each package's facts are asked for once, and kept in the store. Where a registry has none, they may be read
//! from the package's archive instead.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use url::Url;

use super::complete::{Completer, read_manifest};
use super::entry::{Edge, Entry, Need, Sections};
use super::graph::Graph;
use super::registry::{Registries, package, tarball_of};
use super::{INSTALL_EVENTS, Manifest};
use crate::basics::digest::{Blake3, Integrity};
use crate::basics::disk::{self, Audience};
use crate::basics::text::{self, count};
use crate::error::{Code, Result};
use crate::plan::Source;

/// The fields of a manifest that are kept as they are.
const KEPT: [&str; 6] = ["bin", "os", "cpu", "engines", "peerDependencies", "peerDependenciesMeta"];

/// Reduces a manifest to the facts that are kept. `has_gyp` says whether the package has a `binding.gyp`.
fn facts_of(manifest: Value, has_gyp: bool) -> Value {
    let manifest = Manifest(manifest);
    let has_script = INSTALL_EVENTS.iter().any(|event| manifest.script(event, |_| has_gyp).is_some());
    let Manifest(manifest) = manifest;
    let mut facts = Value::from_iter(KEPT.map(|key| (key, manifest[key].clone())));
    facts["hasInstallScript"] = (has_script || manifest["hasInstallScript"] == true).into();
    facts["hasBin"] = (manifest["bin"].is_null() && manifest["directories"]["bin"].is_string()).into();
    let sha1 = manifest["dist"]["shasum"].as_str().and_then(Integrity::from_sha1);
    let integrity = manifest["dist"]["integrity"].as_str().and_then(|text| text.parse().ok()).or(sha1);
    facts["integrity"] = json!(integrity);
    facts
}

/// A question to a registry about the package of one entry.
struct Query {
    /// The entry's index in the graph.
    at: usize,
    /// Where the store keeps the answer.
    facts_file: PathBuf,
    tarball: Url,
    version: String,
}

/// The document that a registry is asked for.
#[derive(Clone, Copy)]
enum Document {
    /// The manifest of one version.
    Version,
    /// The manifests of all the package's versions.
    Packument,
}

impl Query {
    /// The URL of a document about the package, on the registry that has its tarball.
    fn url(&self, document: Document) -> Url {
        let package = self.tarball.path().rsplit_once("/-/").unwrap_or_default().0;
        let package = match package.rsplit_once('/') {
            Some((above, base)) if above.rsplit('/').next().is_some_and(|scope| scope.starts_with('@')) => {
                format!("{above}%2f{base}")
            }
            _ => package.into(),
        };
        let mut url = self.tarball.clone();
        url.set_path(&package);
        if let Document::Version = document
            && let Ok(mut segments) = url.path_segments_mut()
        {
            segments.push(&self.version);
        }
        url
    }
}

impl Entry {
    /// Takes the entry's peers, bins and requirements from its facts, and whether it has an install script.
    fn learn(&mut self, facts: &Value) {
        let mut known = Self::from_manifest(facts).unwrap_or_default();
        known.make_edges(Sections { dev: false, peer: true });
        known.edges.retain(|peer| self.edges.iter().all(|edge| edge.name != peer.name));
        self.edges.append(&mut known.edges);
        self.bin = known.bin;
        self.has_bin = facts["hasBin"] == true;
        self.demands = known.demands;
        self.has_install_script |= known.has_install_script;
    }
}

impl Completer<'_> {
    /// The file of the store that holds an entry's facts. Its name depends on the archive's URL, so that no registry
    /// can speak for another's package.
    fn facts_file(&self, entry: &Entry, source: &Source) -> PathBuf {
        let url = if let Source::Url(url) = source { url.as_str() } else { "" };
        let integrity = entry.integrity.as_deref().unwrap_or_default();
        self.store.facts_path(Blake3::of([url, " ", integrity].concat().as_bytes()))
    }

    /// Gives a bare lock's entries their bins, platforms and peers.
    pub(crate) fn learn(&self, lock: &mut Graph, registries: &mut Registries<'_>) -> Result<()> {
        if !lock.omits_metadata {
            return Ok(());
        }
        let all = Vec::from_iter((0..lock.packages.len()).filter(|&at| !lock.packages[at].key.is_empty()));
        let mut failures = self.pin_packed(lock, &all);
        let has_failed = |at: usize| failures.iter().any(|(failed, _)| *failed == at);
        let rest = Vec::from_iter(all.iter().copied().filter(|&at| !has_failed(at)));
        failures.extend(self.pin_unhashed(lock, &rest, registries)?);
        // An optional package is tried again, and its failure reported, when it is chosen.
        if let Some((_, error)) = failures.into_iter().find(|(at, _)| !lock.packages[*at].flags.optional) {
            return Err(error);
        }
        let pinned = Vec::from_iter(all.into_iter().filter(|&at| lock.packages[at].is_pinned()));
        let mut known = self.published_facts(lock, &pinned, registries)?;
        if known.len() < pinned.len() {
            lock.is_provisional = true;
            let unknown = Vec::from_iter(pinned.into_iter().filter(|at| !known.contains_key(at)));
            known.extend(self.facts_from_archives(lock, &unknown, registries)?);
        }
        for (&at, facts) in &known {
            lock.packages[at].learn(facts);
        }
        Ok(())
    }

    /// Reads facts from the archives of entries that the registry says nothing about. Of the archives that are not at
    /// hand, it fetches only the projects' own dependencies, for their commands, and optional packages, for their
    /// platforms.
    fn facts_from_archives(
        &self,
        lock: &Graph,
        unknown: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<Vec<(usize, Value)>> {
        let dependents = lock.dependents();
        let mut packages = BTreeMap::new();
        for &at in unknown {
            let is_worth_fetching =
                |&(from, edge): &(usize, &Edge)| lock.is_project(from) || edge.need == Need::Optional;
            let package = package(lock, &lock.packages[at], registries)?;
            if self.store.has(&package)
                || lock.packages[at].mirrored.is_some()
                || (!self.offline && dependents[at].iter().any(is_worth_fetching))
            {
                packages.insert(at, package);
            }
        }
        self.fetch(lock, &packages, "for want of their descriptions")?;
        let mut known = Vec::new();
        for (at, package) in packages {
            let Some(contents) = self.contents(&package)? else { continue };
            let facts = facts_of(read_manifest(&contents, "").0, contents.listing().find("binding.gyp").is_some());
            self.store.add_facts(&self.facts_file(&lock.packages[at], &package.source), &facts)?;
            known.push((at, facts));
        }
        Ok(known)
    }

    /// Asks the registries early, so that `pin_published` later finds its answers in the store. A failure is ignored
    /// here, since it comes up again then.
    pub(crate) fn ask_ahead(&self, mut lock: Graph, mut registries: Registries<'_>) {
        let is_wanted = |entry: &Entry| !entry.key.is_empty() && self.selector.machine.suits(&entry.demands);
        let wanted = Vec::from_iter((0..lock.packages.len()).filter(|&at| is_wanted(&lock.packages[at])));
        let _ = self.pin_published(&mut lock, &wanted, &mut registries);
    }

    /// Gives each entry of `wanted` that has no hash the integrity that its registry publishes.
    pub(super) fn pin_published(
        &self,
        lock: &mut Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<()> {
        let lacks_hash = |entry: &Entry| lock.is_terse && !entry.is_pinned() && entry.resolved.is_none();
        let unhashed = Vec::from_iter(wanted.iter().copied().filter(|&at| lacks_hash(&lock.packages[at])));
        for (at, facts) in self.published_facts(lock, &unhashed, registries)? {
            let entry = &mut lock.packages[at];
            entry.integrity = facts["integrity"].as_str().map(str::to_owned);
            if entry.is_pinned()
                && let Some(name) = &entry.name
            {
                lock.on_trust.insert(name.clone());
            }
        }
        Ok(())
    }

    /// Looks up the facts of `wanted` in the store, and asks the registries for the rest. The result is keyed by the
    /// entries' indexes, and lacks those that nobody has facts for.
    fn published_facts(
        &self,
        lock: &Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<BTreeMap<usize, Value>> {
        let mut known = BTreeMap::new();
        let mut queries = Vec::new();
        for &at in wanted {
            let source = registries.source(&lock.packages[at])?;
            let facts_file = self.facts_file(&lock.packages[at], &source);
            let stored = std::fs::read(&facts_file).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
            if let Some(facts @ Value::Object(_)) = stored {
                known.insert(at, facts);
            } else if let Source::Url(tarball) = source
                && !self.offline
                && !self.unanswered_marker(&facts_file).exists()
                && let Some((_, version)) = tarball_of(&tarball)
            {
                queries.push(Query { at, facts_file, tarball, version });
            }
        }
        if queries.len() > 50 {
            tracing::info!(
                "asking the registry about {}, since the lock says too little",
                count(queries.len(), "package")
            );
        }
        // The first query goes alone, so that a registry that is down costs one wait.
        let rest = queries.split_off(queries.len().min(1));
        let mut unanswered = self.ask_registries(queries, Document::Version, &mut known)?;
        unanswered.extend(self.ask_registries(rest, Document::Version, &mut known)?);
        for query in self.ask_registries(unanswered, Document::Packument, &mut known)? {
            disk::replace(&self.unanswered_marker(&query.facts_file), b"", Audience::Private)?;
        }
        Ok(known)
    }

    /// Sends a batch of queries, and adds the facts that come back to `known` and to the store. Returns the
    /// queries that got no usable answer.
    fn ask_registries(
        &self,
        queries: Vec<Query>,
        document: Document,
        known: &mut BTreeMap<usize, Value>,
    ) -> Result<Vec<Query>> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        let may_fail = true;
        let answers = (self.download)(&Vec::from_iter(queries.iter().map(|query| (query.url(document), may_fail))))?;
        let mut unanswered = Vec::new();
        for (query, answer) in queries.into_iter().zip(answers) {
            let body = match answer {
                Ok(file) => text::read(&file.0, text::MAX_LOCK).ok().flatten(),
                Err(error) if error.is(Code::RetriesUsedUp) => return Err(error),
                Err(_) => None,
            };
            let body: Value = body.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
            let manifest = match document {
                Document::Version => body,
                Document::Packument => body["versions"][&query.version].clone(),
            };
            if manifest["version"] == *query.version {
                let has_gyp = manifest["gypfile"] == true;
                let facts = known.entry(query.at).or_insert(facts_of(manifest, has_gyp));
                self.store.add_facts(&query.facts_file, facts)?;
            } else {
                unanswered.push(query);
            }
        }
        Ok(unanswered)
    }

    /// The file that records that a registry had no facts for a package. It is in this checkout and not in the
    /// store, because the registry may have them later.
    fn unanswered_marker(&self, facts_file: &Path) -> PathBuf {
        self.project.private("pins").join(facts_file.file_name().unwrap_or_default())
    }
}
