//! Git dependencies: a commit's files, packed into the store like any other package.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::Workspace;
use super::archive::{Archive, Builder};
use super::lock::{Lock, Locked, Source};
use super::manifest::{GitReference, MANIFEST, Manifest, Origin};
use super::select::{Fate, IGNORE_FILE, Selection};
use crate::basics::digest::{Blake3, Commit, Digest};
use crate::basics::name::Name;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::plan::{self, Package, Plan};
use crate::registry::address::without_password;
use crate::store::{Store, Temp};

pub(super) struct GitPackage {
    pub(super) commit: Commit,
    pub(super) tree: Blake3,
    pub(super) manifest: Manifest,
}

pub(super) struct Git<'a> {
    pub(super) store: &'a Store,
    /// What a relative URL is relative to.
    pub(super) root: &'a Path,
    pub(super) offline: bool,
}

fn package(name: &Name, version: &semver::Version, tree: Blake3) -> Package {
    Package {
        name: name.into(),
        version: version.into(),
        digest: Digest::Tree(tree),
        format: plan::ArchiveFormat::TarOfFiles,
        listing: Some(tree),
        source: plan::Source::Git,
    }
}

/// Puts the plan's git packages in the store, so that no filesystem request has to run git.
pub(crate) fn ensure_stored(
    lock: &Lock,
    plan: &Plan,
    store: &Store,
    workspace: &Workspace,
    offline: bool,
) -> Result<()> {
    for package in
        plan.packages.iter().filter(|package| package.source == plan::Source::Git && store.blob(package).is_none())
    {
        for locked in lock.packages.iter().filter(|locked| locked.digest().as_ref() == Some(&package.digest)).take(1) {
            let declared_url =
                workspace.locals.values().flat_map(|local| local.declared()).find_map(|(name, dependency)| {
                    match &dependency.origin {
                        Origin::Git { url, .. } if *name == locked.name => Some(url.as_str()),
                        _ => None,
                    }
                });
            Git { store, root: &workspace.root, offline }.locked(locked, declared_url)?;
        }
    }
    Ok(())
}

impl Git<'_> {
    /// The package at its locked commit, from the store if it is there. The manifest's URL may
    /// have a password that the lock's lacks.
    pub(super) fn locked(&self, locked: &Locked, declared_url: Option<&str>) -> Result<GitPackage> {
        let (Source::Git { url, commit }, Some(tree)) = (&locked.source, locked.tree) else {
            return Err(Error::new(Code::LockMissingField, format!("`{}` is not locked to a commit", locked.name)));
        };
        let package = package(&locked.name, &locked.version, tree);
        let stored = self
            .store
            .reopen(&package)?
            .and_then(|contents| contents.read(contents.listing().find(MANIFEST)?, 0, text::MAX_MANIFEST).ok());
        if let Some(bytes) = stored {
            return Ok(GitPackage { commit: commit.clone(), tree, manifest: parse_manifest(url, bytes)? });
        }
        self.fetch(&locked.name, declared_url.unwrap_or(url), &GitReference::Rev(commit.to_string()), Some(tree))
    }

    pub(super) fn fetch(
        &self,
        name: &Name,
        url: &str,
        reference: &GitReference,
        locked_tree: Option<Blake3>,
    ) -> Result<GitPackage> {
        if self.offline {
            return Err(Error::new(Code::OfflineMissing, format!("`{name}` comes from git, and is not in the store"))
                .hint("run once without `--offline`"));
        }
        let fetch = || {
            let repository = Repository::init(self.store.temp()?, self.root)?;
            let commit = repository.fetch(url, reference)?;
            Ok::<_, Error>((repository.archive(url, &commit)?, commit))
        };
        let ((archive, manifest), commit) = fetch()
            .map_err(|error| error.context(format!("could not fetch `{name}` from {}", without_password(url))))?;
        let tree = locked_tree.unwrap_or(archive.listing.hash());
        self.store.ingest(&package(name, &manifest.package()?.version, tree), "git", &archive.bytes[..])?;
        Ok(GitPackage { commit, tree, manifest })
    }
}

fn parse_manifest(url: &str, bytes: Vec<u8>) -> Result<Manifest> {
    let source = text::decode(bytes)
        .map_err(|line| Error::new(Code::ManifestSyntax, format!("line {line} of its {MANIFEST} is not UTF-8")))?;
    Manifest::parse(&Path::new(&without_password(url)).join(MANIFEST), source)
}

/// A bare repository that lasts for one fetch. Files are read from its objects, so that no
/// attribute, filter or hook can change them from one machine to the next.
struct Repository<'a> {
    folder: Temp,
    root: &'a Path,
}

impl<'a> Repository<'a> {
    fn init(folder: Temp, root: &'a Path) -> Result<Self> {
        let repository = Self { folder, root };
        repository.run(&["init", "--quiet", "--bare", "--template="])?;
        Ok(repository)
    }

    fn command(&self) -> Command {
        let mut command = Command::new("git");
        // These are set inside a git hook, and would point us at the user's own repository.
        for variable in ["GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR", "GIT_NAMESPACE"] {
            command.env_remove(variable);
        }
        command
            .current_dir(self.root)
            .env("GIT_DIR", &self.folder.0)
            .env("GIT_ALLOW_PROTOCOL", "file:git:http:https:ssh")
            .stdin(Stdio::null());
        command
    }

    fn run(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let output = self
            .command()
            .args(arguments)
            .output()
            .map_err(|error| Error::other(format!("git could not be run: {error}")).hint("install git"))?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        let said = String::from_utf8_lossy(&output.stderr);
        let line = said.lines().find(|line| line.starts_with("fatal:")).or(said.lines().next()).unwrap_or("git failed");
        let line = arguments
            .iter()
            .fold(line.to_owned(), |line, argument| line.replace(argument, &without_password(argument)));
        Err(Error::other(line).hint("check the URL, the branch, tag or rev, and your access to the repository"))
    }

    fn fetch(&self, url: &str, reference: &GitReference) -> Result<Commit> {
        let name = match reference {
            GitReference::Head => "HEAD".into(),
            GitReference::Branch(branch) => format!("refs/heads/{branch}"),
            GitReference::Tag(tag) => format!("refs/tags/{tag}"),
            GitReference::Rev(rev) => rev.clone(),
        };
        let shallow = self.run(&["fetch", "--quiet", "--no-tags", "--depth=1", "--", url, &name]);
        let wanted = match (shallow, reference) {
            (Ok(_), _) => "FETCH_HEAD",
            // Servers hand out no abbreviated commit, and some no commit at all by its name.
            (Err(_), GitReference::Rev(rev)) => {
                self.run(&["fetch", "--quiet", "--", url, "+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"])?;
                rev
            }
            (Err(error), _) => return Err(error),
        };
        let output = self.run(&["rev-parse", "--verify", "--end-of-options", &format!("{wanted}^{{commit}}")])?;
        String::from_utf8_lossy(&output).trim().parse().map_err(Error::other)
    }

    fn archive(&self, url: &str, commit: &Commit) -> Result<(Archive, Manifest)> {
        let listing = self.run(&["ls-tree", "-r", "-z", &commit.to_string()])?;
        // Each entry is `<mode> <type> <object>\t<path>`. Links and submodules are left out.
        let entry = |entry: &'_ [u8]| {
            let (facts, path) = std::str::from_utf8(entry).ok()?.split_once('\t')?;
            let (mode, object) = facts.split_once(" blob ").filter(|(mode, _)| mode.starts_with("100"))?;
            Some((path.to_owned(), (mode == "100755", object.to_owned())))
        };
        let files: std::collections::BTreeMap<_, _> = listing.split(|&byte| byte == 0).filter_map(entry).collect();
        let read = |path| files.get(path).map(|(_, object)| self.run(&["cat-file", "blob", object])).transpose();
        let manifest =
            read(MANIFEST)?.ok_or_else(|| Error::new(Code::NoManifest, format!("it has no {MANIFEST} at its top")))?;
        let manifest = parse_manifest(url, manifest)?;
        let ignore_file = read(IGNORE_FILE)?.and_then(|bytes| text::decode(bytes).ok()).unwrap_or_default();
        let selection = Selection::new(manifest.package()?, &ignore_file)?;

        let mut child =
            self.command().args(["cat-file", "--batch"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (mut requests, objects) =
            child.stdin.take().zip(child.stdout.take()).ok_or_else(|| Error::other("git has no pipes"))?;
        let mut objects = BufReader::new(objects);
        let mut builder = Builder::new(u64::from(u32::MAX))?;
        let added = files.iter().filter(|(path, _)| selection.fate(path, false) == Fate::Ships).try_for_each(
            |(path, (executable, object))| {
                writeln!(requests, "{object}")?;
                let mut header = String::new();
                objects.read_line(&mut header)?;
                let size = header.split_whitespace().nth(2).and_then(|size| size.parse().ok());
                builder.add(
                    path,
                    *executable,
                    size.ok_or_else(|| Error::other(format!("git could not read `{path}`")))?,
                    &mut objects,
                )?;
                Ok::<_, Error>(objects.read_exact(&mut [0])?)
            },
        );
        drop((requests, objects));
        child.wait()?;
        added?;
        Ok((builder.finish()?, manifest))
    }
}
