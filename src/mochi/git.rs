//! Fetches git dependencies. A commit's files are packed into an archive, and stored like any other package.
//!
//! The lock pins a git package by its commit and by the hash of its listing. It holds no hash of the archive, since
//! compressed bytes vary with zstd's version.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::Workspace;
use super::archive::{Archive, Builder};
use super::lock::{Lock, Locked, Source};
use super::manifest::{GitReference, MANIFEST, Manifest, Origin};
use super::select::{Disposition, IGNORE_FILE, Selection};
use crate::basics::digest::{Blake3, Commit, Digest};
use crate::basics::name::Name;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::plan::{self, Package, Plan};
use crate::registry::address::without_password;
use crate::store::{Store, Temp};

/// A git package that is in the store.
pub(super) struct GitPackage {
    pub(super) commit: Commit,
    /// The hash of the package's listing.
    pub(super) tree: Blake3,
    pub(super) manifest: Manifest,
}

/// Brings git packages into the store.
pub(super) struct Git<'a> {
    pub(super) store: &'a Store,
    /// The workspace's root, which a relative URL is relative to.
    pub(super) root: &'a Path,
    pub(super) offline: bool,
}

/// Describes a git package as the store and the plan know it.
fn package(name: &Name, version: &semver::Version, tree: Blake3) -> Package {
    Package {
        name: name.into(),
        version: version.into(),
        digest: Digest::Tree(tree),
        format: plan::ArchiveFormat::TarOfFiles,
        listing: Some(tree),
        size: None,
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
    for package in &plan.packages {
        if package.source != plan::Source::Git || store.blob(package).is_some() {
            continue;
        }
        if let Some(locked) = lock.packages.iter().find(|locked| locked.digest().as_ref() == Some(&package.digest)) {
            let git = Git { store, root: &workspace.root, offline };
            git.load_locked(locked, declared_url(workspace, &locked.name))?;
        }
    }
    Ok(())
}

/// The git URL that a local manifest gives for the package `name`, password included.
fn declared_url<'a>(workspace: &'a Workspace, name: &Name) -> Option<&'a str> {
    let mut dependencies = workspace.locals.values().flat_map(|local| local.declared());
    dependencies.find_map(|(other, dependency)| match &dependency.origin {
        Origin::Git { url, .. } if other == name => Some(url.as_str()),
        _ => None,
    })
}

impl Git<'_> {
    /// Loads a package at its locked commit, from the store if it is there and otherwise from its repository.
    ///
    /// `declared_url` is the manifest's URL, which is preferred because it may have a password that the lock's lacks.
    pub(super) fn load_locked(&self, locked: &Locked, declared_url: Option<&str>) -> Result<GitPackage> {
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

    /// Fetches `reference` from `url`, and stores its files as a package. If `locked_tree` is given, their listing must
    /// have that hash.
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

    /// Prepares a git command that works on this repository.
    fn command(&self) -> Command {
        let mut command = Command::new("git");
        // Inside a git hook these variables are set, and would point git at the user's own repository.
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

    /// Runs git to its end, and returns what it wrote to stdout.
    fn run(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let output = self
            .command()
            .args(arguments)
            .output()
            .map_err(|error| Error::other(format!("git could not be run: {error}")).hint("install git"))?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        let stderr = String::from_utf8_lossy(&output.stderr);
        let line = stderr.lines().find(|line| line.starts_with("fatal:")).or(stderr.lines().next());
        let mut line = line.unwrap_or("git failed").to_owned();
        // Git may quote a URL with its password.
        for argument in arguments {
            line = line.replace(argument, &without_password(argument));
        }
        Err(Error::other(line).hint("check the URL, the branch, tag or rev, and your access to the repository"))
    }

    /// Fetches `reference`, without its history if the server allows that. Returns the commit that it points to.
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
            // No server lets a commit be fetched by an abbreviated hash, and some refuse a full hash too. So fetch
            // every branch and tag, and look for the commit among them.
            (Err(_), GitReference::Rev(rev)) => {
                self.run(&["fetch", "--quiet", "--", url, "+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"])?;
                rev
            }
            (Err(error), _) => return Err(error),
        };
        let output = self.run(&["rev-parse", "--verify", "--end-of-options", &format!("{wanted}^{{commit}}")])?;
        String::from_utf8_lossy(&output).trim().parse().map_err(Error::other)
    }

    /// Packs the files that ship from a fetched commit. Returns the archive and the package's manifest.
    fn archive(&self, url: &str, commit: &Commit) -> Result<(Archive, Manifest)> {
        let listing = self.run(&["ls-tree", "-r", "-z", &commit.to_string()])?;
        let files: BTreeMap<_, _> = listing.split(|&byte| byte == 0).filter_map(parse_tree_entry).collect();
        let read = |path| files.get(path).map(|file| self.run(&["cat-file", "blob", &file.object])).transpose();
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
        let mut add_files = || -> Result<()> {
            for (path, file) in &files {
                if selection.disposition(path, false) != Disposition::Ships {
                    continue;
                }
                // Git answers each request with `<object> <type> <size>\n`, the contents, and a newline.
                writeln!(requests, "{}", file.object)?;
                let mut header = String::new();
                objects.read_line(&mut header)?;
                let size = header.split_whitespace().nth(2).and_then(|size| size.parse().ok());
                let size = size.ok_or_else(|| Error::other(format!("git could not read `{path}`")))?;
                builder.add(path, file.is_executable, size, &mut objects)?;
                objects.read_exact(&mut [0])?;
            }
            Ok(())
        };
        let added = add_files();
        // Closing the pipes ends git, which is waited for even after a failure.
        drop((requests, objects));
        child.wait()?;
        added?;
        Ok((builder.finish()?, manifest))
    }
}

/// A regular file in a commit.
struct GitFile {
    is_executable: bool,
    /// The hash of the git object that holds the file's contents.
    object: String,
}

/// Parses one entry of `git ls-tree`, which is `<mode> <type> <object>\t<path>`, into a path and a file. Returns `None`
/// for a link, a submodule or a path that is not UTF-8.
fn parse_tree_entry(entry: &[u8]) -> Option<(String, GitFile)> {
    let (fields, path) = std::str::from_utf8(entry).ok()?.split_once('\t')?;
    let (mode, object) = fields.split_once(" blob ").filter(|(mode, _)| mode.starts_with("100"))?;
    Some((path.to_owned(), GitFile { is_executable: mode == "100755", object: object.to_owned() }))
}
