//! What a lock leaves out and a registry publishes: a package's bins, platforms and peers, and its
//! integrity. Each is asked for once, and kept in the store.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};
use url::Url;

use super::complete::{Completer, read_manifest};
use super::entry::{Edge, Entry, Need};
use super::graph::Graph;
use super::registry::{Registries, package, tarball_of};
use super::{INSTALL_EVENTS, Manifest};
use crate::basics::digest::{Blake3, Integrity};
use crate::basics::disk::{self, Audience};
use crate::basics::text::{self, count};
use crate::error::{Code, Result};
use crate::plan::Source;

const KEPT: [&str; 6] = ["bin", "os", "cpu", "engines", "peerDependencies", "peerDependenciesMeta"];

/// The part of a manifest that is kept.
fn facts(manifest: Value, has_gyp: bool) -> Value {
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

impl Entry {
    fn learn(&mut self, facts: &Value) {
        let mut known = Self::from_manifest(facts).unwrap_or_default();
        known.make_edges(false, true);
        known.edges.retain(|peer| self.edges.iter().all(|edge| edge.name != peer.name));
        self.edges.append(&mut known.edges);
        (self.bin, self.has_bin, self.demands) = (known.bin, facts["hasBin"] == true, known.demands);
        self.has_install_script |= known.has_install_script;
    }
}

impl Completer<'_> {
    /// A registry's word counts only for its own address, so that none can speak for another's package.
    fn file_for(&self, entry: &Entry, source: &Source) -> PathBuf {
        let url = if let Source::Url(url) = source { url.as_str() } else { "" };
        self.store
            .facts_path(Blake3::of([url, " ", entry.integrity.as_deref().unwrap_or_default()].concat().as_bytes()))
    }

    /// Gives a bare lock's entries their bins, platforms and peers.
    pub(crate) fn learn(&self, lock: &mut Graph, registries: &mut Registries<'_>) -> Result<()> {
        if !lock.is_bare {
            return Ok(());
        }
        let all = Vec::from_iter((0..lock.packages.len()).filter(|&at| !lock.packages[at].key.is_empty()));
        let mut failures = self.pin_packed(lock, &all);
        let rest = Vec::from_iter(all.iter().copied().filter(|at| failures.iter().all(|failed| failed.0 != *at)));
        failures.extend(self.pin_unhashed(lock, &rest, registries)?);
        // An optional one is tried again, and reported, when it is chosen.
        failures.into_iter().find(|(at, _)| !lock.packages[*at].flags.optional).map_or(Ok(()), |it| Err(it.1))?;
        let pinned = Vec::from_iter(all.into_iter().filter(|&at| lock.packages[at].is_pinned()));
        let mut known = self.published(lock, &pinned, registries)?;
        if known.len() < pinned.len() {
            lock.is_provisional = true;
            let unknown = Vec::from_iter(pinned.into_iter().filter(|at| !known.contains_key(at)));
            known.extend(self.in_archives(lock, &unknown, registries)?);
        }
        known.iter().for_each(|(&at, facts)| lock.packages[at].learn(facts));
        Ok(())
    }

    /// Where the registry says nothing. It fetches only the projects' own dependencies, for their
    /// commands, and optional packages, for their platforms.
    fn in_archives(
        &self,
        lock: &Graph,
        unknown: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<Vec<(usize, Value)>> {
        let (dependents, mut packages, mut known) = (lock.dependents(), BTreeMap::new(), Vec::new());
        for &at in unknown {
            let is_telling = |&(from, edge): &(usize, &Edge)| lock.is_project(from) || edge.need == Need::Optional;
            let package = package(lock, &lock.packages[at], registries)?;
            if self.store.has(&package)
                || lock.packages[at].mirrored.is_some()
                || (!self.offline && dependents[at].iter().any(is_telling))
            {
                packages.insert(at, package);
            }
        }
        self.fetch(lock, &packages, "for want of their descriptions")?;
        for (at, package) in packages {
            let Some(contents) = self.contents(&package)? else { continue };
            let facts = facts(read_manifest(&contents, "").0, contents.listing().find("binding.gyp").is_some());
            self.store.add_facts(&self.file_for(&lock.packages[at], &package.source), &facts)?;
            known.push((at, facts));
        }
        Ok(known)
    }

    /// Has `pin_published` find its answers in the store. A failure comes up again then.
    pub(crate) fn ask_ahead(&self, mut lock: Graph, mut registries: Registries<'_>) {
        let is_wanted = |entry: &Entry| !entry.key.is_empty() && self.selector.machine.suits(&entry.demands);
        let wanted = Vec::from_iter((0..lock.packages.len()).filter(|&at| is_wanted(&lock.packages[at])));
        let _ = self.pin_published(&mut lock, &wanted, &mut registries);
    }

    /// Holds those with no hash to the integrity that their registry publishes.
    pub(super) fn pin_published(
        &self,
        lock: &mut Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<()> {
        let is_loose = |entry: &Entry| lock.is_terse && !entry.is_pinned() && entry.resolved.is_none();
        let loose = Vec::from_iter(wanted.iter().copied().filter(|&at| is_loose(&lock.packages[at])));
        for (at, facts) in self.published(lock, &loose, registries)? {
            let entry = &mut lock.packages[at];
            entry.integrity = facts["integrity"].as_str().map(str::to_owned);
            lock.on_trust.extend(entry.is_pinned().then(|| entry.name.clone()).flatten());
        }
        Ok(())
    }

    /// The facts of those entries that the store or their registry has them for.
    fn published(
        &self,
        lock: &Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<BTreeMap<usize, Value>> {
        let (mut known, mut asked) = (BTreeMap::new(), Vec::new());
        // That a registry has none is this checkout's to remember: it may have them later.
        let refusal = |file: &PathBuf| self.project.private("pins").join(file.file_name().unwrap_or_default());
        for &at in wanted {
            let source = registries.source(&lock.packages[at])?;
            let file = self.file_for(&lock.packages[at], &source);
            match (std::fs::read(&file).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()), source) {
                (Some(facts @ Value::Object(_)), _) => drop(known.insert(at, facts)),
                (_, Source::Url(url)) if !self.offline && !refusal(&file).exists() => {
                    asked.extend(tarball_of(&url).map(|(_, version)| (at, file, url, version)));
                }
                _ => {}
            }
        }
        if asked.len() > 50 {
            tracing::info!(
                "asking the registry about {}, since the lock says too little",
                count(asked.len(), "package")
            );
        }
        // The first goes alone, so that a registry that is down costs one wait.
        let all = asked.len();
        for (is_whole, most) in [(false, 1), (false, all.saturating_sub(1)), (true, all)] {
            let batch = Vec::from_iter(asked.drain(..most.min(asked.len())));
            let urls =
                batch.iter().map(|(_, _, url, version)| (description(url, (!is_whole).then_some(version)), true));
            let answers = if batch.is_empty() { Vec::new() } else { (self.download)(&Vec::from_iter(urls))? };
            for ((at, file, url, version), answer) in batch.into_iter().zip(answers) {
                let bytes = match answer {
                    Err(error) if error.is(Code::RetriesUsedUp) => return Err(error),
                    answer => answer.ok().and_then(|file| text::read(&file.0, text::MAX_LOCK).ok().flatten()),
                };
                let whole: Value = bytes.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
                let manifest = if is_whole { whole["versions"][&version].clone() } else { whole };
                if manifest["version"] == *version {
                    let has_gyp = manifest["gypfile"] == true;
                    let facts = known.entry(at).or_insert(facts(manifest, has_gyp));
                    self.store.add_facts(&file, facts)?;
                } else {
                    asked.push((at, file, url, version));
                }
            }
        }
        asked.iter().try_for_each(|(_, file, ..)| disk::replace(&refusal(file), b"", Audience::Private))?;
        Ok(known)
    }
}

/// Where a tarball's registry describes one version of its package, or all of them.
fn description(tarball: &Url, version: Option<&String>) -> Url {
    let package = tarball.path().rsplit_once("/-/").unwrap_or_default().0;
    let package = match package.rsplit_once('/') {
        Some((above, base)) if above.rsplit('/').next().is_some_and(|it| it.starts_with('@')) => {
            format!("{above}%2f{base}")
        }
        _ => package.into(),
    };
    let mut url = tarball.clone();
    url.set_path(&package);
    url.path_segments_mut().iter_mut().for_each(|segments| _ = segments.extend(version));
    url
}
