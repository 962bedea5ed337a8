//! The [`Plan`]: what to install and where, as plain data.
//!
//! An ecosystem writes a plan from its lock, and the mount and the eager install read it. A plan has *packages*, which
//! are archives with their digests and sources; *places*, the paths at which packages appear; and the *links* between
//! those.
//!
//! | file | its job |
//! |---|---|
//! | `outline` | nests the places and links by their paths, as the back ends need them |
//! | `layout` | says what the names in an installed folder mean |
//! | `link_folders` | chooses the roots that need no mount |
//! | `recipe` | describes the packages that are made from others |
//! | `path`, `version` | the checked text of paths and versions |
//! | `released` | reads what earlier releases have written |

pub(crate) mod layout;
pub(crate) mod link_folders;
pub(crate) mod outline;
pub(crate) mod path;
pub(crate) mod recipe;
pub(crate) mod released;
mod version;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::basics::digest::{Blake3, Digest, Key};
use crate::basics::home::ProjectDir;
use crate::basics::name::AnyName;
pub(crate) use path::RelPath;
pub(crate) use version::Version;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    /// The project's name, under which its packs are filed.
    pub(crate) name: Option<String>,
    /// One package for each distinct archive. A [`PackageId`] is an index into this list.
    pub(crate) packages: Vec<Arc<Package>>,
    /// For each package, the packages that it needs.
    pub(crate) dependencies: Vec<Vec<PackageId>>,
    /// The places, sorted by path.
    pub(crate) places: Vec<Place>,
    /// The links, sorted by path.
    pub(crate) links: Vec<Link>,
    /// The folders of the project that the install owns, each with an ecosystem's [layout]. A place or link
    /// below one appears there; any other appears in `.mochi/deps`.
    pub(crate) roots: BTreeSet<RelPath>,
    /// The folders below the roots that are there even if nothing is placed in them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) folders: BTreeSet<RelPath>,
    /// The roots that are [never mounted](link_folders), each with its folder of commands if that is served by a mount.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) link_folders: BTreeMap<RelPath, Option<link_folders::ServedBins>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) inventory: Option<Inventory>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) notes: Vec<Note>,
    /// A folder directly in a root, which the package manager fills by hardlinking. No mount allows that, so the root's
    /// mount gives way when a folder is made there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hardlinked: Option<RelPath>,
    /// What an eager install leaves alone: private copies of top-level places, and what was added
    /// beside them under a mount.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) unplugged: BTreeSet<RelPath>,
    /// The packages whose install scripts need no notice. This is set only where the lock does not say which packages
    /// have scripts. Any other package that turns out to have one is named when it is first read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) scripts_reviewed: Option<BTreeSet<PackageId>>,
    /// Registries that may hold packs for this project.
    pub(crate) pack_homes: Vec<Url>,
}

/// The index of a package in its plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackageId(pub(crate) usize);

/// One archive: what it is called, what it must hash to, how it is unpacked and where it comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "released::StoredPackage")]
pub(crate) struct Package {
    pub(crate) name: AnyName,
    pub(crate) version: Version,
    pub(crate) digest: Digest,
    pub(crate) format: ArchiveFormat,
    /// The BLAKE3 of the package's listing, where the lock pins one. A wheel has that of its tail's preview here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) listing: Option<Blake3>,
    /// The size of the archive, where the lock says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) size: Option<u64>,
    pub(crate) source: Source,
}

impl Package {
    /// Whether this is a wheel that the lock names by its path, and that can therefore be had offline.
    pub(crate) fn is_a_local_wheel(&self) -> bool {
        self.format == ArchiveFormat::Wheel && matches!(&self.source, Source::Url(url) if url.scheme() == "file")
    }

    /// The hash of the package's listing, if registries, packs and shared caches have that as a file of its own.
    pub(crate) fn published_listing(&self) -> Option<Blake3> {
        if self.format == ArchiveFormat::Wheel { None } else { self.listing }
    }
}

impl fmt::Display for Package {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {}", self.name, self.version)
    }
}

/// How an archive's entries become files. Any format can go with any kind of digest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ArchiveFormat {
    /// A tar of regular files and folders. Any other entry has the archive refused.
    TarOfFiles,
    /// A tar with one top folder, which is stripped. Entries that are no files are dropped, and a `.gitignore` is renamed.
    PackageTar,
    /// A package tar in which every file keeps its name.
    VerbatimPackageTar,
    /// A zip of regular files and folders, whose names can be fetched ahead of the rest.
    Wheel,
}

/// Where a package's archive comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Source {
    /// The blob folders of a Mochi registry: its own, then those of its mirrors.
    Blobs(Arc<[Url]>),
    Url(Url),
    /// A repository, which only a command fetches from: git may prompt, and has no deadline.
    Git,
    /// The package is made on this machine, from others.
    Derived(Arc<recipe::Recipe>),
    /// No registry is configured, so only the store or the shared cache can supply the package.
    Unknown,
}

/// One entry of an archive, with all that is below it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) path: RelPath,
    /// Whether the entry is a file. The plan has to say so, since the place is listed before the archive is fetched.
    pub(crate) is_file: bool,
    /// The size of that file, if it is known. Its folder can then be listed with nothing fetched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) size: Option<u64>,
}

/// A path that shows a package's files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) path: RelPath,
    pub(crate) package: PackageId,
    /// The part of the archive that is shown, if not all of it is. A package that spreads its files over a folder which
    /// it shares with others has a place for each of its names there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) part: Option<Part>,
    /// Files of the package that must run: executable, and with no CR after the `#!` line.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) bins: Vec<RelPath>,
    /// Whether the lock says that the package's archive brings packages of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_bundle: bool,
    /// A folder at the top of the archive that is not shown, since the plan fills it with other packages.
    #[serde(default, alias = "hides_bundle", deserialize_with = "crate::plan::released::hidden_folder")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hidden_folder: Option<String>,
    /// Whether the lock says that the package has an install script, or something to compile.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_script: bool,
    /// Whether the package has bins that only its manifest names, so that they are not in `bins`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_unnamed_bins: bool,
    /// Packages that have to be here before this one shows any file but its manifest. Were one of them to fail later, a
    /// module loader would find another version of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) companions: Vec<Arc<Package>>,
}

impl Place {
    pub(crate) fn new(path: RelPath, package: PackageId) -> Self {
        Self {
            path,
            package,
            part: None,
            bins: Vec::new(),
            has_bundle: false,
            hidden_folder: None,
            has_script: false,
            has_unnamed_bins: false,
            companions: Vec::new(),
        }
    }

    pub(crate) fn is_file(&self) -> bool {
        self.part.as_ref().is_some_and(|part| part.is_file)
    }
}

/// The file in which the project's own package manager lists what is installed. While that tool
/// trusts it, it opens no package.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inventory {
    pub(crate) path: RelPath,
    pub(crate) text: String,
}

/// A file other than the inventory that the package manager keeps for itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Note {
    pub(crate) path: RelPath,
    pub(crate) text: String,
    /// Whether the package manager rewrites the file as it goes. Its version is then better than the plan's.
    pub(crate) is_first_draft: bool,
}

/// A symbolic link, at a path of the plan.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) path: RelPath,
    pub(crate) target: Target,
}

/// What a link leads to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    /// Another path of the plan.
    Planned(RelPath),
    /// Source code, at a path from the project's root. It may lie outside the project.
    Project(String),
    /// Whatever this text leads to, such as a program of the machine's.
    Verbatim(String),
}

/// How what is installed at a path differs from the plan.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Change {
    Added,
    Missing,
    Modified,
}

impl Change {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Missing => "missing",
            Self::Modified => "modified",
        }
    }
}

impl Plan {
    pub(crate) fn package(&self, id: PackageId) -> &Arc<Package> {
        &self.packages[id.0]
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = PackageId> + use<> {
        (0..self.packages.len()).map(PackageId)
    }

    /// The packages that are fetched, and not made from others.
    pub(crate) fn archives(&self) -> impl Iterator<Item = &Arc<Package>> {
        self.packages.iter().filter(|package| package.recipe().is_none())
    }

    /// The packages that were packed from git or a folder, and can be downloaded from nowhere.
    pub(crate) fn packed(&self) -> impl Iterator<Item = &Arc<Package>> {
        self.packages.iter().filter(|package| package.source == Source::Git)
    }

    /// Whether every id of a place or a dependency refers to a package. A plan that is read from disk is checked with
    /// this.
    pub(crate) fn is_consistent(&self) -> bool {
        let placed = self.places.iter().map(|place| &place.package);
        let mut ids = self.dependencies.iter().flatten().chain(placed);
        self.dependencies.len() == self.packages.len() && ids.all(|id| id.0 < self.packages.len())
    }

    /// The outermost root that a path is, or is in. `None` means that the path appears in `.mochi/deps`.
    pub(crate) fn root_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        path::lineage(path).find(|above| self.roots.contains(*above))
    }

    /// The store's key for the package at each place below a root, by the place's path.
    pub(crate) fn keys(&self) -> BTreeMap<String, Key> {
        let rooted = self.places.iter().filter(|place| self.root_of(place.path.as_str()).is_some());
        rooted.map(|place| (place.path.to_string(), self.package(place.package).digest.key())).collect()
    }

    pub(crate) fn place(&self, path: &str) -> Option<&Place> {
        self.places.binary_search_by_key(&path, |place| place.path.as_str()).ok().map(|at| &self.places[at])
    }

    fn link(&self, path: &str) -> Option<&Link> {
        self.links.binary_search_by_key(&path, |link| link.path.as_str()).ok().map(|at| &self.links[at])
    }

    /// The text of the link at that path, if there is one.
    pub(crate) fn link_text(&self, path: &str) -> Option<String> {
        self.link(path).map(|link| self.text_of(link))
    }

    /// The text that a link has on disk, which is relative to its folder.
    fn text_of(&self, link: &Link) -> String {
        let target = match &link.target {
            Target::Planned(target) => &self.location(target.as_str()),
            Target::Project(target) => target,
            Target::Verbatim(text) => return text.clone(),
        };
        path::link_text(&self.location(link.path.as_str()), target)
    }

    /// Whether there is a place or a link at that path.
    pub(crate) fn has(&self, path: &str) -> bool {
        self.place(path).is_some() || self.link(path).is_some()
    }

    /// The package that is at that path, or that a link there leads to.
    pub(crate) fn package_at(&self, path: &str) -> Option<PackageId> {
        let linked = || match &self.link(path)?.target {
            Target::Planned(target) => self.place(target.as_str()),
            Target::Project(_) | Target::Verbatim(_) => None,
        };
        self.place(path).or_else(linked).map(|place| place.package)
    }

    /// Where a path of the plan appears, relative to the project's root.
    pub(crate) fn location(&self, path: &str) -> String {
        if self.root_of(path).is_some() { path.to_owned() } else { format!("{}/{path}", ProjectDir::DEPS) }
    }

    /// A hash that changes when the installed files would. It does not change with the packages' sources, or with what
    /// is unplugged.
    pub(crate) fn fingerprint(&self) -> Blake3 {
        let mut hasher = blake3::Hasher::new();
        for place in &self.places {
            hasher.update(place.path.as_str().as_bytes()).update(b"\0");
            hasher.update(&self.package(place.package).digest.key().0);
            for bin in &place.bins {
                hasher.update(bin.as_str().as_bytes()).update(b"\0");
            }
            if let Some(part) = &place.part {
                hasher.update(b"/").update(part.path.as_str().as_bytes()).update(b"\0");
            }
        }
        for link in &self.links {
            let target = match &link.target {
                Target::Planned(path) => path.as_str(),
                Target::Project(path) | Target::Verbatim(path) => path,
            };
            hasher.update(link.path.as_str().as_bytes()).update(b"\0").update(target.as_bytes()).update(b"\0");
        }
        Blake3::from(&hasher)
    }

    /// Makes a plan of just the packages that `keep` accepts, with the dependencies among them and no places.
    pub(crate) fn only(&self, keep: impl Fn(&Package) -> bool) -> Self {
        let mut builder = PlanBuilder::default();
        // For each of this plan's packages, the id that it has in the new one.
        let mut new_ids = Vec::with_capacity(self.packages.len());
        for package in &self.packages {
            let new_id = if keep(package) { Some(builder.package(Package::clone(package))) } else { None };
            new_ids.push(new_id);
        }
        for (from, needed) in new_ids.iter().zip(&self.dependencies) {
            let Some(from) = *from else { continue };
            for to in needed.iter().filter_map(|to| new_ids[to.0]) {
                builder.depend(from, to);
            }
        }
        Self { name: self.name.clone(), ..builder.finish() }
    }

    /// Visits `starts` and all that they need, nearest first. The walk does not go past a package for which `visit`
    /// returns false, and `visit` must return false for a package that it has seen.
    pub(crate) fn walk(&self, starts: &[PackageId], mut visit: impl FnMut(PackageId) -> bool) {
        let mut queue = std::collections::VecDeque::from_iter(starts.iter().copied());
        while let Some(id) = queue.pop_front() {
            if visit(id) {
                queue.extend(&self.dependencies[id.0]);
            }
        }
    }
}

/// Builds a plan, to which several ecosystems may add, with each archive in it once.
#[derive(Default)]
pub(crate) struct PlanBuilder {
    pub(crate) plan: Plan,
    ids: HashMap<Key, PackageId>,
}

impl From<Plan> for PlanBuilder {
    fn from(plan: Plan) -> Self {
        let ids = plan.packages.iter().map(|package| package.digest.key()).zip(plan.ids()).collect();
        Self { plan, ids }
    }
}

impl PlanBuilder {
    /// Adds a package and returns its id. An archive that the plan has already keeps the id that it has.
    pub(crate) fn package(&mut self, package: Package) -> PackageId {
        *self.ids.entry(package.digest.key()).or_insert_with(|| {
            self.plan.packages.push(Arc::new(package));
            self.plan.dependencies.push(Vec::new());
            PackageId(self.plan.packages.len() - 1)
        })
    }

    /// Adds the packages, places, links and folders of another plan.
    pub(crate) fn absorb(&mut self, other: Plan) {
        let ids = Vec::from_iter(other.packages.iter().map(|package| self.package(Package::clone(package))));
        for (from, needed) in ids.iter().zip(other.dependencies) {
            self.plan.dependencies[from.0].extend(needed.into_iter().map(|to| ids[to.0]));
        }
        let plan = &mut self.plan;
        plan.places.extend(other.places.into_iter().map(|place| Place { package: ids[place.package.0], ..place }));
        plan.links.extend(other.links);
        plan.roots.extend(other.roots);
        plan.folders.extend(other.folders);
        plan.name = plan.name.take().or(other.name);
    }

    /// Records that the package `from` needs the package `to`.
    pub(crate) fn depend(&mut self, from: PackageId, to: PackageId) {
        self.plan.dependencies[from.0].push(to);
    }

    /// Sorts the plan's lists, as its lookups by path require.
    pub(crate) fn finish(mut self) -> Plan {
        for list in &mut self.plan.dependencies {
            list.sort_unstable();
            list.dedup();
        }
        self.plan.places.sort_by(|a, b| a.path.cmp(&b.path));
        self.plan.links.sort_by(|a, b| a.path.cmp(&b.path));
        self.plan
    }
}
