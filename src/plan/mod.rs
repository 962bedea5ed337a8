//! The `Plan`: what to install and where, as plain data. Front ends write it, back ends read it.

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
    /// One for each distinct archive.
    pub(crate) packages: Vec<Arc<Package>>,
    /// For each package, those that it needs.
    pub(crate) dependencies: Vec<Vec<PackageId>>,
    pub(crate) places: Vec<Place>,
    pub(crate) links: Vec<Link>,
    /// The folders of the project that the install owns, each with an ecosystem's [layout]. A place or link
    /// below one appears there; any other appears in `.mochi/deps`.
    pub(crate) roots: BTreeSet<RelPath>,
    /// The roots that are [never mounted](link_folders), each with its folder of commands if that is served by a mount.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) link_folders: BTreeMap<RelPath, Option<link_folders::ServedBins>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) inventory: Option<Inventory>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) notes: Vec<Note>,
    /// A folder directly in a root, which the package manager fills by hardlinking. No mount allows
    /// that, so that root's gives way when a folder is made there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hardlinked: Option<RelPath>,
    /// What an eager install leaves alone: private copies of top-level places, and what was added
    /// beside them under a mount.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) unplugged: BTreeSet<RelPath>,
    /// Set where the lock does not say who has install scripts: the packages that need no word about
    /// theirs. Any other that turns out to have one is named when it is first read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) scripts_reviewed: Option<BTreeSet<PackageId>>,
    /// Registries that may hold packs for this project.
    pub(crate) pack_homes: Vec<Url>,
}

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
    /// The BLAKE3 of the package's listing, where the lock pins one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) listing: Option<Blake3>,
    pub(crate) source: Source,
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Source {
    /// The blob folders of a Mochi registry: its own, then those of its mirrors.
    Blobs(Arc<[Url]>),
    Url(Url),
    /// A repository, which only a command fetches from: git may prompt, and has no deadline.
    Git,
    Derived(Arc<recipe::Recipe>),
    /// No registry is configured, so only the store or the shared cache can supply it.
    Unknown,
}

/// One entry of an archive, with all that is below it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) path: RelPath,
    /// The plan has to say so, since the place is listed before the archive is fetched.
    pub(crate) is_file: bool,
}

/// A path that shows a package's files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) path: RelPath,
    pub(crate) package: PackageId,
    /// The part of the archive that is shown, if not all of it is. A package that spreads its files over a folder which it
    /// shares with others has a place for each of its names there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) part: Option<Part>,
    /// Files of the package that must run: executable, and with no CR after the `#!` line.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) bins: Vec<RelPath>,
    /// The lock says that its archive brings packages of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_bundle: bool,
    /// A folder at the top of the archive that is not shown, since the plan fills it with other packages.
    #[serde(default, alias = "hides_bundle", deserialize_with = "crate::plan::released::hidden_folder")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hidden_folder: Option<String>,
    /// The lock says that it has an install script, or something to compile.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_script: bool,
    /// It has bins, which only its manifest names.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_unnamed_bins: bool,
    /// Its files, but for its manifest, show only once these are here: were one to fail later, Node would find another version.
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

/// Any other file that the package manager keeps for itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Note {
    pub(crate) path: RelPath,
    pub(crate) text: String,
    /// The tool rewrites it as it goes, and its version is then the better one.
    pub(crate) is_first_draft: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) path: RelPath,
    pub(crate) target: Target,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    /// Another path of the plan.
    Planned(RelPath),
    /// Source code, relative to the project's root; it may lie outside.
    Project(String),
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

    /// Whether every id refers to a package; a plan read from disk is checked with it.
    pub(crate) fn is_consistent(&self) -> bool {
        let placed = self.places.iter().map(|place| &place.package);
        let mut ids = self.dependencies.iter().flatten().chain(placed);
        self.dependencies.len() == self.packages.len() && ids.all(|id| id.0 < self.packages.len())
    }

    pub(crate) fn root_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        path::lineage(path).find(|above| self.roots.contains(*above))
    }

    /// What is at each place below a root, by its path.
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

    fn text_of(&self, link: &Link) -> String {
        let target = match &link.target {
            Target::Planned(target) => &self.location(target.as_str()),
            Target::Project(target) => target,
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
            Target::Project(_) => None,
        };
        self.place(path).or_else(linked).map(|place| place.package)
    }

    /// Where a path of the plan appears, relative to the project's root.
    pub(crate) fn location(&self, path: &str) -> String {
        if self.root_of(path).is_some() { path.to_owned() } else { format!("{}/{path}", ProjectDir::DEPS) }
    }

    /// Changes when the installed files would, and not with their source or with what is unplugged.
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
                Target::Project(path) => path,
            };
            hasher.update(link.path.as_str().as_bytes()).update(b"\0").update(target.as_bytes()).update(b"\0");
        }
        Blake3::from(&hasher)
    }

    /// The packages that pass, with the dependencies among them and no places.
    pub(crate) fn only(&self, keep: impl Fn(&Package) -> bool) -> Self {
        let mut builder = PlanBuilder::default();
        let ids: Vec<_> = self
            .packages
            .iter()
            .map(|package| keep(package).then(|| builder.package(Package::clone(package))))
            .collect();
        for (from, needed) in ids.iter().zip(&self.dependencies) {
            needed.iter().filter_map(|to| from.zip(ids[to.0])).for_each(|(from, to)| builder.depend(from, to));
        }
        Self { name: self.name.clone(), ..builder.finish() }
    }

    /// Visits `starts` and all that they need, nearest first, not going past a package that
    /// `visit` answers false for. It must answer false for one that it has seen.
    pub(crate) fn walk(&self, starts: &[PackageId], mut visit: impl FnMut(PackageId) -> bool) {
        let mut queue = std::collections::VecDeque::from_iter(starts.iter().copied());
        while let Some(id) = queue.pop_front() {
            if visit(id) {
                queue.extend(&self.dependencies[id.0]);
            }
        }
    }
}

/// Lets several front ends add to one plan.
#[derive(Default)]
pub(crate) struct PlanBuilder {
    pub(crate) plan: Plan,
    ids: HashMap<Key, PackageId>,
}

impl From<Plan> for PlanBuilder {
    fn from(plan: Plan) -> Self {
        Self { ids: plan.packages.iter().map(|package| package.digest.key()).zip(plan.ids()).collect(), plan }
    }
}

impl PlanBuilder {
    /// An archive that is already there keeps its id.
    pub(crate) fn package(&mut self, package: Package) -> PackageId {
        *self.ids.entry(package.digest.key()).or_insert_with(|| {
            self.plan.packages.push(Arc::new(package));
            self.plan.dependencies.push(Vec::new());
            PackageId(self.plan.packages.len() - 1)
        })
    }

    pub(crate) fn depend(&mut self, from: PackageId, to: PackageId) {
        self.plan.dependencies[from.0].push(to);
    }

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
