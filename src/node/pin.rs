//! Gives a hash to each archive that the lock has none for: that of a repository, a folder or a URL.
//!
//! The archive is packed or downloaded once and put in the store. Its hash is kept in a small file, a [`Pin`], by
//! which later installs find it again.

use std::path::{Path, PathBuf};

use super::allow::{Approval, Identity};
use super::complete::{Completer, Failures, read_manifest};
use super::entry::{Entry, Packing};
use super::folder::{self, is_unshipped};
use super::graph::Graph;
use super::origin::{Origin, split_git};
use super::registry::Registries;
use super::{Manifest, packlist, read_set, tool};
use crate::basics::digest::{Blake3, Commit, Digest, Integrity};
use crate::basics::disk::{self, Audience};
use crate::basics::text::count;
use crate::error::{Code, Error, Result};
use crate::plan::{Package, Source};
use crate::registry::address::{self, without_password};
use crate::store::Contents;

/// The file that holds the hash that an archive had when it was first fetched.
struct Pin(PathBuf);

impl Pin {
    /// The pin in `folder` for whatever `key` describes.
    fn new(folder: &Path, key: &str) -> Self {
        Self(folder.join(Blake3::of(key.as_bytes()).to_string()))
    }

    fn read(&self) -> Option<Integrity> {
        std::fs::read_to_string(&self.0).ok()?.parse().ok()
    }
}

impl Entry {
    /// The folder that mochi itself packs for this entry, if there is one. No script runs, so the same files always
    /// give the same archive.
    pub(super) fn copied_folder(&self) -> Option<String> {
        match (self.origin(), self.packing) {
            (Origin::Folder(path), Packing::Whole | Packing::Listed) => Some(path.into()),
            _ => None,
        }
    }
}

impl Completer<'_> {
    /// Gives a hash to each entry of `wanted` that comes from git or from a folder, and notes if it has scripts.
    pub(super) fn pin_packed(&self, lock: &mut Graph, wanted: &[usize]) -> Failures {
        let is_packed = |&&at: &&usize| {
            let entry = &lock.packages[at];
            entry.packing == Packing::Prepared || entry.resolved.as_deref().is_some_and(super::origin::is_packed)
        };
        let dependents = std::cell::LazyCell::new(|| lock.dependents());
        let pack = |&at: &usize| {
            let entry = &lock.packages[at];
            let may_prepare = self.policy.approval(&Identity::of(entry, &dependents[at])) == Approval::Allowed;
            let source = without_password(entry.resolved.as_deref().unwrap_or_default());
            let context = |error: Error| error.context(format!("could not fetch {} from {source}", entry.folder));
            (at, self.pack(entry, may_prepare).map_err(context))
        };
        let mut failures = Failures::new();
        for (at, outcome) in Vec::from_iter(wanted.iter().filter(is_packed).map(pack)) {
            let entry = &mut lock.packages[at];
            lock.is_provisional |= entry.copied_folder().is_none();
            match outcome {
                Ok((integrity, contents)) => {
                    let manifest = read_manifest(&contents, "");
                    let is_git = matches!(entry.origin(), Origin::Git(_)) || entry.packing == Packing::Prepared;
                    let declares = |event| manifest.declared(event).is_some();
                    entry.has_install_script |=
                        super::INSTALL_EVENTS.into_iter().any(declares) || (is_git && declares("prepare"));
                    entry.integrity = Some(integrity.to_string());
                }
                Err(error) => failures.push((at, error)),
            }
        }
        failures
    }

    /// Packs an entry's repository or folder into the store, unless its pin leads to an archive that is there already.
    /// `may_prepare` says whether its `prepare` script may run.
    fn pack(&self, entry: &Entry, may_prepare: bool) -> Result<(Integrity, Contents)> {
        let spec = entry.resolved.as_deref().unwrap_or_default();
        if let Some(folder) = entry.copied_folder() {
            read_set::record_copy(&self.project.root().join(folder));
        }
        // A folder's pin depends on its files, which packing may change, so it is worked out anew at each use.
        let pin = || self.pin_for_packed(entry, may_prepare);
        let is_git = matches!(entry.origin(), Origin::Git(_));
        // bun writes only the start of a commit's hash.
        let commit = split_git(spec).1;
        if is_git && (commit.len() < 7 || format!("{commit:0<40}").parse::<Commit>().is_err()) {
            return Err(Error::new(Code::NodeUnsupported, "the lock names no commit for it")
                .hint("have the lock written again"));
        }
        if let Some(integrity) = pin().read()
            && let Some(contents) = self.contents(&stand_in(&entry.folder, &integrity)?)?
        {
            return Ok((integrity, contents));
        }
        if entry.copied_folder().is_none() {
            self.permit.check()?;
        }
        if is_git {
            self.refuse_offline(&entry.folder)?;
            tracing::info!("fetching {} from git", entry.folder);
        }
        let out = self.store.temp()?;
        if entry.packing == Packing::Prepared {
            let source = self.store.temp()?;
            self.prepare(entry, may_prepare, &source.0)?;
            write_archive(&source.0, packlist::files(&source.0)?, &out.0)?;
            return self.ingest_and_pin(&entry.folder, &out.0, &pin());
        }
        if let Some(path) = entry.copied_folder() {
            let top = self.project.root().join(path);
            // A folder that cannot be listed is an error, and not an empty package.
            fs_err::read_dir(&top)?;
            let files = if entry.packing == Packing::Whole {
                disk::files_below(&top, is_unshipped).into_iter().map(|(path, ..)| path).collect()
            } else {
                packlist::files(&top)?
            };
            write_archive(&top, files, &out.0)?;
            return self.ingest_and_pin(&entry.folder, &out.0, &pin());
        }
        fs_err::create_dir(&out.0)?;
        let mut npm = tool::command("npm");
        npm.current_dir(self.project.root()).args(["pack", "--pack-destination"]).arg(&out.0).args(["--", spec]);
        // As variables, these also beat the `.npmrc` that the repository brings.
        npm.env("npm_config_ignore_scripts", (!may_prepare).to_string()).env("npm_config_git", "git");
        let cure = if is_git { "check your access to the repository" } else { "check that the folder is a package" };
        tool::output(&mut npm).map_err(|error| error.hint(cure))?;
        let archive = fs_err::read_dir(&out.0)?.next().ok_or_else(|| Error::other("npm packed nothing"))??;
        // A folder's `prepare` script may have written to it.
        self.ingest_and_pin(&entry.folder, &archive.path(), &pin())
    }

    /// The pin of the archive that `pack` would make for an entry.
    fn pin_for_packed(&self, entry: &Entry, may_prepare: bool) -> Pin {
        let spec = entry.resolved.as_deref().unwrap_or_default();
        let Origin::Folder(path) = entry.origin() else {
            // A commit never changes, so all projects share its pin.
            return Pin::new(&self.home.0.join("npm-pins-v1"), &format!("{may_prepare} {spec}"));
        };
        let files = disk::fingerprint(&self.project.root().join(path), is_unshipped);
        let packing = match entry.packing {
            Packing::Whole => " whole",
            Packing::Listed => " listed",
            Packing::ByNpm | Packing::Prepared => "",
        };
        Pin::new(&self.project.private("pins"), &format!("{may_prepare} {spec} {files}{packing}"))
    }

    /// Unpacks a forge's archive into `scratch`, and builds it if that is allowed.
    fn prepare(&self, entry: &Entry, may_prepare: bool, scratch: &Path) -> Result<()> {
        self.refuse_offline(&entry.folder)?;
        let Origin::Url(url) = entry.origin() else { return Err(Error::other("its archive has no URL")) };
        let file = (self.download)(&[(url, false)])?.pop().ok_or_else(|| not_fetched(&entry.folder))??;
        let locked = entry.integrity.as_deref().map(str::parse).transpose().map_err(Error::other)?;
        let integrity = match locked {
            Some(integrity) => integrity,
            None => Integrity::of(disk::open_regular(&file.0)?)?,
        };
        // Going through the store has the archive's hash and entries checked.
        let package = stand_in(&entry.folder, &integrity)?;
        let contents = self.store.ingest(&package, &entry.folder, disk::open_regular(&file.0)?)?;
        for (id, info) in contents.listing().files() {
            let bytes = contents.read(id, 0, info.size).map_err(|_| Error::other("the store's copy is damaged"))?;
            let path = scratch.join(contents.listing().path(id));
            disk::in_folder(path.parent().unwrap_or(scratch), || {
                std::io::Write::write_all(&mut crate::platform::create_file(&path, info.executable)?, &bytes)
            })?;
        }
        if may_prepare && Manifest::load(scratch)?.declared("prepare").is_some() {
            tracing::info!("running the prepare script of {}", entry.folder);
            let mut npm = tool::command("npm");
            npm.args(["install", "--include=dev", "--no-audit", "--no-package-lock", "--prefix"]).arg(scratch);
            if let Some(url) = self.selector.config.get("registry") {
                npm.env("npm_config_registry", url);
            }
            tool::output(npm.current_dir(scratch).env("npm_config_ignore_scripts", "false"))?;
        }
        Ok(())
    }

    /// Gives a hash to each entry of `wanted` that still has none: that of its local file, or that in its pin, or else
    /// that of a download which nothing can check.
    pub(super) fn pin_unhashed(
        &self,
        lock: &mut Graph,
        wanted: &[usize],
        registries: &mut Registries<'_>,
    ) -> Result<Failures> {
        let mut outcomes = Vec::new();
        let mut absent = Vec::new();
        for &at in wanted {
            let entry = &lock.packages[at];
            if entry.is_pinned() {
                continue;
            }
            let Source::Url(url) = registries.source(entry)? else {
                outcomes.push((at, Err(not_fetched(&entry.folder))));
                continue;
            };
            // What a URL serves may change, so each checkout takes its own pin.
            let pin = Pin::new(&self.project.private("pins"), url.as_str());
            match (address::local_path(&url), pin.read()) {
                (Some(path), _) => {
                    outcomes.push((at, disk::open_regular(&path).and_then(Integrity::of).map_err(Error::from)))
                }
                (None, Some(integrity)) => outcomes.push((at, Ok(integrity))),
                (None, None) if self.offline => outcomes.push((at, Err(not_fetched(&entry.folder)))),
                (None, None) => absent.push((at, url, pin)),
            }
        }
        if let Some(&(first, ..)) = absent.first() {
            let packages = count(absent.len(), "package");
            let first = &lock.packages[first].folder;
            tracing::warn!("fetching {packages} now, unchecked, for want of an `integrity` in the lock: {first}");
            let urls = absent.iter().map(|(at, url, _)| (url.clone(), lock.packages[*at].flags.optional));
            let files = (self.download)(&Vec::from_iter(urls))?;
            for ((at, _, pin), file) in absent.into_iter().zip(files) {
                let pinned = file.and_then(|file| self.ingest_and_pin(&lock.packages[at].folder, &file.0, &pin));
                outcomes.push((at, pinned.map(|(integrity, _)| integrity)));
            }
        }
        let mut failures = Failures::new();
        for (at, outcome) in outcomes {
            lock.is_provisional = true;
            match outcome {
                Ok(integrity) => lock.packages[at].integrity = Some(integrity.to_string()),
                Err(error) => failures.push((at, error)),
            }
        }
        Ok(failures)
    }

    /// Puts an archive in the store, and writes its hash to `pin`.
    fn ingest_and_pin(&self, folder: &str, archive: &Path, pin: &Pin) -> Result<(Integrity, Contents)> {
        let integrity = Integrity::of(disk::open_regular(archive)?)?;
        let contents = self.store.ingest(&stand_in(folder, &integrity)?, folder, disk::open_regular(archive)?)?;
        disk::replace(&pin.0, integrity.to_string().as_bytes(), Audience::Private)?;
        Ok((integrity, contents))
    }

    fn refuse_offline(&self, folder: &str) -> Result<()> {
        if self.offline { Err(not_fetched(folder)) } else { Ok(()) }
    }
}

/// Writes some files of a folder into a tar archive, leaving out their dates and owners.
fn write_archive(folder: &Path, files: Vec<PathBuf>, to: &Path) -> Result<()> {
    let mut archive = tar::Builder::new(fs_err::File::create(to)?);
    archive.mode(tar::HeaderMode::Deterministic);
    for inside in files.iter().filter(|inside| folder.join(inside).is_file()) {
        archive.append_path_with_name(folder.join(inside), Path::new("package").join(inside))?;
    }
    Ok(archive.finish()?)
}

fn not_fetched(folder: &str) -> Error {
    Error::new(Code::OfflineMissing, format!("{folder} has no hash in the lock, and is not fetched"))
        .hint("run `mochi install` once without `--offline`")
}

/// Makes a package with just enough in it for the store to file an archive under `integrity`.
fn stand_in(folder: &str, integrity: &Integrity) -> Result<Package> {
    Ok(Package {
        name: folder::alias(folder).parse().map_err(Error::other)?,
        version: (&semver::Version::new(0, 0, 0)).into(),
        digest: Digest::Integrity(integrity.clone()),
        format: crate::plan::ArchiveFormat::PackageTar,
        listing: None,
        size: None,
        source: Source::Git,
    })
}
