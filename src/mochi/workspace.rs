//! Loads a workspace: its root, its members and the packages that they reach by path. A lone package is a workspace of
//! one.
//!
//! Loading also replaces each `workspace = true` with the root's dependency, makes every path relative to the root, and
//! refuses duplicate names and cycles.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::manifest::{Dependency, MANIFEST, Manifest, Origin, PackageInfo, WORKSPACE_MANIFEST};
use super::members;
use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;

/// A root manifest and all the local packages that belong to it.
pub(crate) struct Workspace {
    pub(crate) root: PathBuf,
    /// The root's manifest, which need not have a `[package]`.
    pub(crate) manifest: Manifest,
    /// The members and the path packages, by name.
    pub(crate) locals: BTreeMap<Name, Local>,
}

/// A package whose source is on this disk. Its inherited dependencies are filled in already, and their paths are
/// relative to the workspace's root.
pub(crate) struct Local {
    /// The package's folder, relative to the root. It is empty for the root's own package.
    pub(crate) folder: String,
    /// False for a package that is only a path dependency.
    pub(crate) is_member: bool,
    pub(crate) package: PackageInfo,
    pub(crate) manifest: Manifest,
}

/// Why a local package is part of the workspace.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Member,
    PathDependency,
}

/// The path and the new text of a manifest that has not been saved yet. The text is used in place of what is on disk.
pub(crate) type PendingEdit<'a> = Option<(&'a Path, &'a str)>;

/// Parses the `mochi.toml` or `mochi.workspace.toml` in `folder`. Returns `None` if the folder has neither.
fn read_manifest(folder: &Path, edit: PendingEdit<'_>) -> Result<Option<Manifest>> {
    let package = folder.join(MANIFEST);
    let workspace = folder.join(WORKSPACE_MANIFEST);
    let path = match (package.exists(), workspace.exists()) {
        (true, true) => {
            return Err(Error::new(
                Code::BothManifests,
                format!("{} has both {MANIFEST} and {WORKSPACE_MANIFEST}", folder.display()),
            )
            .hint(format!("move [workspace] into {MANIFEST}, and delete {WORKSPACE_MANIFEST}")));
        }
        (true, false) => package,
        (false, true) => workspace,
        (false, false) => return Ok(None),
    };
    let source = match edit {
        Some((edited, source)) if edited == path => Some(source.to_owned()),
        _ => Manifest::source(&path)?,
    };
    source.map(|source| Manifest::parse(&path, source)).transpose()
}

/// Finds the nearest folder above `folder` whose workspace has it as a member. Without one, `folder` is its own root.
pub(crate) fn find_root(folder: &Path) -> Result<PathBuf> {
    for above in folder.ancestors().skip(1) {
        // Only a manifest that may be a workspace is parsed, so that an unrelated broken one causes no error.
        let mentions_workspace = |name| {
            Manifest::source(&above.join(name)).is_ok_and(|source| source.is_some_and(|text| text.contains("members")))
        };
        if [MANIFEST, WORKSPACE_MANIFEST].into_iter().any(mentions_workspace)
            && let Some(info) = read_manifest(above, None)?.and_then(|manifest| manifest.workspace)
            && members::expand(above, &info)?.iter().any(|member| above.join(member) == folder)
        {
            return Ok(above.to_owned());
        }
    }
    Ok(folder.to_owned())
}

impl Workspace {
    /// Loads the workspace at `root`. Returns `None` if that folder has no manifest.
    pub(crate) fn load(root: &Path, edit: PendingEdit<'_>) -> Result<Option<Self>> {
        let Some(manifest) = read_manifest(root, edit)? else { return Ok(None) };
        let mut workspace = Self { root: root.to_owned(), manifest: manifest.clone(), locals: BTreeMap::new() };
        let folders = match &manifest.workspace {
            Some(info) => members::expand(root, info)?,
            None => BTreeSet::new(),
        };
        let mut unvisited = Vec::new();
        if manifest.package.is_some() {
            unvisited.push(workspace.add(String::new(), manifest, Role::Member)?);
        }
        for folder in folders {
            let Some(member) = read_manifest(&root.join(&folder), edit)? else { continue };
            if member.workspace.is_some() {
                return Err(Error::new(Code::WorkspaceNested, format!("the member `{folder}` is a workspace itself"))
                    .detail(format_args!("at {}", member.path.display()))
                    .hint("remove its [workspace], or list it in the root's `exclude`"));
            }
            unvisited.push(workspace.add(folder, member, Role::Member)?);
        }
        while let Some(name) = unvisited.pop() {
            let declared: Vec<_> = workspace.locals[&name]
                .declared()
                .map(|(name, dependency)| (name.clone(), dependency.clone()))
                .collect();
            for (name, dependency) in declared {
                if let Some(added) = workspace.load_path_dependency(&name, &dependency, edit)? {
                    unvisited.push(added);
                }
            }
        }
        workspace.refuse_cycles()?;
        Ok(Some(workspace))
    }

    /// Adds the package that a path dependency leads to, and returns its name. Returns `None` if the package is loaded
    /// already, or if the dependency is not by path.
    fn load_path_dependency(
        &mut self,
        name: &Name,
        dependency: &Dependency,
        edit: PendingEdit<'_>,
    ) -> Result<Option<Name>> {
        let Origin::Path(folder) = &dependency.origin else { return Ok(None) };
        let path = self.root.join(folder);
        let is_same = |local: &Local| local.folder == *folder || same_folder(&self.root.join(&local.folder), &path);
        if self.locals.get(name).is_some_and(is_same) {
            return Ok(None);
        }
        let manifest = read_manifest(&path, edit)?.ok_or_else(|| {
            dependency
                .at
                .error(Code::NoManifest, format!("there is no {MANIFEST} in {}", path.display()))
                .hint(format!("correct the `path` of `{name}`"))
        })?;
        let actual = &manifest.package()?.name;
        if actual != name {
            return Err(dependency
                .at
                .error(Code::ManifestIdentity, format!("the package in `{folder}` is `{actual}`, not `{name}`"))
                .hint(format!("depend on it as `{actual}`")));
        }
        self.add(folder.clone(), manifest, Role::PathDependency).map(Some)
    }

    /// Adds a local package, with its inherited dependencies filled in and its paths rebased. Returns the package's
    /// name.
    fn add(&mut self, folder: String, mut manifest: Manifest, role: Role) -> Result<Name> {
        let is_member = role == Role::Member;
        let package = manifest.package()?.clone();
        if let Some(other) = self.locals.get(&package.name) {
            return Err(Error::new(Code::WorkspaceDuplicate, format!("two packages are named `{}`", package.name))
                .detail(other.manifest.path.display())
                .detail(manifest.path.display())
                .hint("rename one, or leave it out of the workspace"));
        }
        if !is_member {
            manifest.dev_dependencies.clear();
        }
        // A path dependency inherits from the workspace that it is a member of.
        let inherits = manifest.dependencies.values().any(|dependency| dependency.origin == Origin::Inherited);
        let other_root = if inherits && !is_member {
            let root = find_root(&crate::platform::canonicalize(manifest.folder())?)?;
            read_manifest(&root, None)?
        } else {
            None
        };
        let root_manifest = other_root.as_ref().unwrap_or(&self.manifest);
        let root_folder = other_root.as_ref().map_or(String::new(), |other| relative(&self.root, other.folder()));
        for (name, dependency) in manifest.dependencies.iter_mut().chain(&mut manifest.dev_dependencies) {
            // A path is relative to the manifest that spells it out.
            let base = if dependency.origin == Origin::Inherited { &root_folder } else { &folder };
            if dependency.origin == Origin::Inherited {
                inherit(name, dependency, root_manifest)?;
            }
            if let Origin::Path(path) = &mut dependency.origin {
                *path = relative(&self.root, &self.root.join(base).join(path.replace('\\', "/")));
            }
        }
        let name = package.name.clone();
        self.locals.insert(name.clone(), Local { folder, is_member, package, manifest });
        Ok(name)
    }

    /// Fails if local packages depend on each other in a cycle. Dev-dependencies may form one, since nothing is built
    /// from them.
    fn refuse_cycles(&self) -> Result<()> {
        let mut done = BTreeSet::new();
        for start in self.locals.keys() {
            // A depth-first search. Each frame is a package and those of its dependencies that are still to visit.
            let mut stack = vec![(start, self.locals[start].manifest.dependencies.iter())];
            while let Some((name, rest)) = stack.last_mut() {
                let Some((next, dependency)) =
                    rest.find(|(next, _)| self.locals.contains_key(next) && !done.contains(next))
                else {
                    done.insert(*name);
                    stack.pop();
                    continue;
                };
                if let Some(first) = stack.iter().position(|(name, _)| *name == next) {
                    let cycle: Vec<_> = stack[first..]
                        .iter()
                        .map(|(name, _)| *name)
                        .chain([next])
                        .map(|name| format!("`{name}`"))
                        .collect();
                    return Err(dependency
                        .at
                        .error(Code::WorkspaceCycle, format!("packages depend on each other: {}", cycle.join(" -> ")))
                        .hint("remove one of these dependencies, or make it a dev-dependency"));
                }
                stack.push((next, self.locals[next].manifest.dependencies.iter()));
            }
        }
        Ok(())
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Local> {
        self.locals.values().filter(|local| local.is_member)
    }

    /// The innermost member whose folder holds `path`.
    pub(crate) fn member_at(&self, path: &Path) -> Result<&Local> {
        let holders = self.members().filter(|local| path.starts_with(self.root.join(&local.folder)));
        holders.max_by_key(|local| local.folder.len()).ok_or_else(|| {
            Error::new(Code::NoManifest, "this is the root of a workspace, not a package")
                .hint("run this in a member's folder, or name one with `-C`")
        })
    }

    /// The name that the workspace's packs are filed under: that of the root's package, or else of the first member.
    pub(crate) fn name(&self) -> Option<&Name> {
        let first_member = self.members().next().map(|local| &local.package);
        self.manifest.package.as_ref().or(first_member).map(|package| &package.name)
    }

    /// Logs the warnings of the root's and the members' manifests.
    pub(crate) fn warn(&self) {
        let members = self.members().filter(|local| !local.folder.is_empty()).map(|local| &local.manifest);
        for warning in std::iter::once(&self.manifest).chain(members).flat_map(|manifest| &manifest.warnings) {
            tracing::warn!("{warning}");
        }
    }
}

impl Local {
    /// The package's dependencies, then its dev-dependencies.
    pub(crate) fn declared(&self) -> impl Iterator<Item = (&Name, &Dependency)> {
        self.manifest.dependencies.iter().chain(&self.manifest.dev_dependencies)
    }
}

/// Fills in a `workspace = true` dependency from the `[workspace.dependencies]` of `root_manifest`.
fn inherit(name: &Name, dependency: &mut Dependency, root_manifest: &Manifest) -> Result<()> {
    let offered = root_manifest.workspace.as_ref().map(|info| &info.dependencies);
    let Some(given) = offered.and_then(|offered| offered.get(name)).filter(|given| given.origin != Origin::Inherited)
    else {
        let nearest =
            crate::basics::text::nearest(name.as_str(), offered.into_iter().flatten().map(|(name, _)| name.as_str()));
        let hint = match nearest {
            Some(nearest) if nearest != name.as_str() => format!("did you mean `{nearest}`?"),
            _ => "add it under [workspace.dependencies] in the workspace's root".into(),
        };
        return Err(dependency
            .at
            .error(Code::ManifestInherit, format!("the workspace has no `{name}` to inherit"))
            .hint(hint));
    };
    dependency.origin = given.origin.clone();
    dependency.range = given.range.clone();
    dependency.features.extend(given.features.iter().cloned());
    dependency.default_features &= given.default_features;
    // A member may narrow the workspace's grant, and not widen it.
    dependency.capabilities = match (&dependency.capabilities, &given.capabilities) {
        (Some(own), Some(given)) => Some(own & given),
        (own, given) => own.clone().or(given.clone()),
    };
    Ok(())
}

fn same_folder(a: &Path, b: &Path) -> bool {
    matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}
