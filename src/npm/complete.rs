//! Fills in what a lock leaves out and a lazy install must know: the hash of a git package or an
//! unhashed archive, and for a version 1 lock each package's bins, platforms and scripts.

use std::path::{Path, PathBuf};

use url::Url;

use super::allow::{Identities, Policy, Verdict};
use super::graph::{self, Graph};
use super::lockfile::Entry;
use super::origin::{Origin, split_git};
use super::plan::{Omit, package};
use super::registry::Registries;
use super::{Lockfile, MANIFEST, Manifest, platform, tool};
use crate::basics::digest::{Blake3, Commit, Digest, Integrity};
use crate::basics::disk::{self, Audience};
use crate::basics::home::{Home, ProjectDir};
use crate::basics::text::{self, count};
use crate::error::{Code, Error, Result};
use crate::plan::{Package, Plan, PlanBuilder, Source};
use crate::registry::address::{self, without_password};
use crate::store::{Contents, Store, Temp};

pub(crate) struct Completer<'a> {
    pub(crate) project: &'a ProjectDir,
    pub(crate) home: &'a Home,
    pub(crate) store: &'a Store,
    pub(crate) offline: bool,
    pub(crate) omit: Omit,
    pub(crate) policy: &'a Policy,
    pub(crate) download: &'a dyn Fn(&[Url]) -> Result<Vec<Temp>>,
    pub(crate) materialize: &'a dyn Fn(Plan) -> Result<()>,
}

/// The hash that an archive had when it was first fetched.
struct Pin(PathBuf);

impl Pin {
    fn new(folder: &Path, of: &str) -> Self {
        Self(folder.join(Blake3::of(of.as_bytes()).to_string()))
    }

    fn read(&self) -> Option<Integrity> {
        std::fs::read_to_string(&self.0).ok()?.parse().ok()
    }
}

impl Completer<'_> {
    pub(crate) fn complete(&self, lock: &mut Lockfile, registries: &mut Registries<'_>) -> Result<()> {
        self.pin_git(lock)?;
        self.pin_unhashed(lock, registries)?;
        if lock.is_legacy { self.describe(lock, registries) } else { Ok(()) }
    }

    /// The folders that have an archive of their own, and will be installed.
    fn wanted(&self, lock: &Lockfile, is_chosen: impl Fn(&Entry) -> bool) -> Vec<String> {
        let is_wanted = |folder: &str, entry: &Entry| {
            let has_archive = !graph::is_source(folder) && !entry.link && !lock.is_in_holders_archive(folder, entry);
            has_archive && !entry.extraneous && !self.omit.leaves_out(entry) && platform::is_supported(entry)
        };
        let chosen = lock.packages.iter().filter(|(folder, entry)| is_chosen(entry) && is_wanted(folder, entry));
        chosen.map(|(folder, _)| folder.clone()).collect()
    }

    fn pin_git(&self, lock: &mut Lockfile) -> Result<()> {
        let folders = self.wanted(lock, |entry| matches!(entry.origin(), Origin::Git(_)));
        if folders.is_empty() {
            return Ok(());
        }
        let identities = Identities::new(&Graph::new(&lock.packages));
        let may_prepare =
            |folder: &String| self.policy.verdict(&identities.of(folder, &lock.packages[folder])) == Verdict::Allowed;
        let verdicts: Vec<_> = folders.iter().map(may_prepare).collect();
        for (folder, may_prepare) in folders.iter().zip(verdicts) {
            let Some(entry) = lock.packages.get_mut(folder) else { continue };
            let spec = entry.resolved.clone().unwrap_or_default();
            let (integrity, contents) = self
                .git_package(folder, &spec, may_prepare)
                .map_err(|error| error.context(format!("could not fetch {folder} from {}", without_password(&spec))))?;
            entry.integrity = Some(integrity.to_string());
            entry.has_install_script |= Manifest(read_manifest(&contents, "")).declared("prepare").is_some();
        }
        Ok(())
    }

    /// npm does the packing, since only it knows which of a repository's files it would ship.
    fn git_package(&self, folder: &str, spec: &str, may_prepare: bool) -> Result<(Integrity, Contents)> {
        if split_git(spec).1.parse::<Commit>().is_err() {
            return Err(Error::new(Code::NpmUnsupported, "the lock names no commit for it").hint(super::RELOCK));
        }
        // A commit never changes, so all projects share its pin.
        let pin = Pin::new(&self.home.0.join("npm-pins-v1"), &format!("{may_prepare} {spec}"));
        if let Some(integrity) = pin.read()
            && let Some(contents) = self.contents(&stand_in(folder, &integrity)?)?
        {
            return Ok((integrity, contents));
        }
        self.refuse_offline(folder)?;
        tracing::info!("fetching {folder} from git");
        let out = self.store.temp()?;
        fs_err::create_dir(&out.0)?;
        let mut npm = tool::npm();
        npm.current_dir(self.project.root()).args(["pack", "--pack-destination"]).arg(&out.0).args(["--", spec]);
        // As variables, these also beat the `.npmrc` that the repository brings.
        npm.env("npm_config_ignore_scripts", (!may_prepare).to_string()).env("npm_config_git", "git");
        tool::output(&mut npm).map_err(|error| error.hint("check your access to the repository"))?;
        let archive = fs_err::read_dir(&out.0)?.next().ok_or_else(|| Error::other("npm packed nothing"))??;
        self.adopt(folder, &archive.path(), &pin)
    }

    fn pin_unhashed(&self, lock: &mut Lockfile, registries: &mut Registries<'_>) -> Result<()> {
        let (mut pinned, mut absent) = (Vec::new(), Vec::new());
        for folder in self.wanted(lock, |entry| entry.integrity.as_deref().is_none_or(str::is_empty)) {
            let Source::Url(url) = registries.source(&folder, &lock.packages[&folder])? else {
                return self.refuse_offline(&folder);
            };
            // What a URL serves may change, so each checkout takes its own pin.
            let pin = Pin::new(&self.project.private("pins"), url.as_str());
            match (address::local_path(&url), pin.read()) {
                (Some(path), _) => pinned.push((folder, Integrity::of(fs_err::File::open(path)?)?)),
                (None, Some(integrity)) => pinned.push((folder, integrity)),
                (None, None) => absent.push((folder, url, pin)),
            }
        }
        if let Some((first, ..)) = absent.first() {
            self.refuse_offline(first)?;
            let packages = count(absent.len(), "package");
            tracing::warn!("fetching {packages} now, unchecked, for want of an `integrity` in the lock: {first}");
            let files = (self.download)(&Vec::from_iter(absent.iter().map(|(_, url, _)| url.clone())))?;
            for ((folder, _, pin), file) in absent.into_iter().zip(files) {
                let (integrity, _) = self.adopt(&folder, &file.0, &pin)?;
                pinned.push((folder, integrity));
            }
        }
        for (folder, integrity) in pinned {
            lock.packages.entry(folder).and_modify(|entry| entry.integrity = Some(integrity.to_string()));
        }
        Ok(())
    }

    fn adopt(&self, folder: &str, archive: &Path, pin: &Pin) -> Result<(Integrity, Contents)> {
        let integrity = Integrity::of(fs_err::File::open(archive)?)?;
        let contents = self.store.ingest(&stand_in(folder, &integrity)?, folder, fs_err::File::open(archive)?)?;
        disk::replace(&pin.0, integrity.to_string().as_bytes(), Audience::Private)?;
        Ok((integrity, contents))
    }

    fn refuse_offline(&self, folder: &str) -> Result<()> {
        let error = Error::new(Code::OfflineMissing, format!("{folder} has no hash in the lock, and is not fetched"));
        if self.offline { Err(error.hint("run `mochi install` once without `--offline`")) } else { Ok(()) }
    }

    fn contents(&self, package: &Package) -> Result<Option<Contents>> {
        let is_sound = |contents: &Contents| {
            contents.listing().find(MANIFEST).is_none_or(|manifest| contents.read(manifest, 0, 1).is_ok())
        };
        self.store.contents(package)?.filter(is_sound).map_or_else(|| self.store.reopen(package), |it| Ok(Some(it)))
    }

    /// Reads every package's manifest, and so needs every archive.
    fn describe(&self, lock: &mut Lockfile, registries: &mut Registries<'_>) -> Result<()> {
        let (mut builder, mut ids) = (PlanBuilder::default(), std::collections::HashMap::new());
        for folder in self.wanted(lock, |_| true) {
            let package = package(lock, &folder, registries)?;
            ids.insert(folder, builder.package(package));
        }
        let plan = builder.finish();
        let absent = plan.only(|package| !self.store.has(package));
        if !absent.packages.is_empty() {
            if !self.offline {
                tracing::info!(
                    "a version 1 lock lists no bins, so all is fetched now; for a lazy install, {}",
                    super::RELOCK
                );
            }
            (self.materialize)(absent)?;
        }
        for (folder, entry) in lock.packages.iter_mut().filter(|(folder, _)| !folder.is_empty()) {
            let mut holders = std::iter::successors(Some(folder.as_str()), |folder| Some(graph::split(folder)?.0));
            let (manifest, has_gyp) = match holders.find_map(|holder| Some((holder, *ids.get(holder)?))) {
                Some((holder, id)) => {
                    let gone = || Error::other(format!("{holder} left the store during the install")).hint("try again");
                    let (contents, inside) =
                        (self.contents(plan.package(id))?.ok_or_else(gone)?, &folder[holder.len()..]);
                    let has_gyp = contents.listing().find(&format!("{inside}/binding.gyp")).is_some();
                    (Manifest(read_manifest(&contents, inside)), has_gyp)
                }
                None if graph::is_source(folder) => (Manifest::load(&self.project.root().join(folder))?, false),
                None => continue,
            };
            entry.has_install_script |=
                super::INSTALL_EVENTS.iter().any(|event| manifest.script(event, |_| has_gyp).is_some());
            entry.version = entry.version.take().or_else(|| manifest.0["version"].as_str().map(str::to_owned));
            entry.described =
                super::hidden::DESCRIBED.iter().map(|&key| (key.into(), manifest.0[key].clone())).collect();
            [entry.bin, entry.os, entry.cpu, entry.libc] =
                ["bin", "os", "cpu", "libc"].map(|key| manifest.0[key].clone());
        }
        Ok(())
    }
}

/// Enough of a package for the store.
fn stand_in(folder: &str, integrity: &Integrity) -> Result<Package> {
    Ok(Package {
        name: graph::split(folder).map_or(folder, |(_, name)| name).parse().map_err(Error::other)?,
        version: semver::Version::new(0, 0, 0),
        digest: Digest::Npm(integrity.clone()),
        listing: None,
        source: Source::Git,
    })
}

/// Null where it is missing or broken, which npm tolerates too.
fn read_manifest(contents: &Contents, inside: &str) -> serde_json::Value {
    let read = || {
        let file = contents.listing().find(&format!("{inside}/{MANIFEST}"))?;
        serde_json::from_str(&text::decode(contents.read(file, 0, text::MAX_MANIFEST).ok()?).ok()?).ok()
    };
    read().unwrap_or_default()
}
