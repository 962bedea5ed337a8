//! A workspace: its root, its members and the packages that they reach by path. A lone package is
//! a workspace of one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::manifest::{Dependency, MANIFEST, Manifest, Origin, PackageInfo, WORKSPACE_MANIFEST};
use super::members;
use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use crate::plan::path::relative;

pub(crate) struct Workspace {
    pub(crate) root: PathBuf,
    pub(crate) manifest: Manifest,
    pub(crate) locals: BTreeMap<Name, Local>,
}

/// A package whose source is on this disk. Its dependencies are inherited already, and their
/// paths are relative to the workspace's root.
pub(crate) struct Local {
    /// Relative to the root; empty for the root's own package.
    pub(crate) folder: String,
    pub(crate) is_member: bool,
    pub(crate) package: PackageInfo,
    pub(crate) manifest: Manifest,
}

/// A manifest's new text, to be used in place of what is on disk.
pub(crate) type Draft<'a> = Option<(&'a Path, &'a str)>;

fn read(folder: &Path, draft: Draft<'_>) -> Result<Option<Manifest>> {
    let (package, workspace) = (folder.join(MANIFEST), folder.join(WORKSPACE_MANIFEST));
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
    let source = match draft {
        Some((drafted, source)) if drafted == path => Some(source.to_owned()),
        _ => Manifest::source(&path)?,
    };
    source.map(|source| Manifest::parse(&path, source)).transpose()
}

/// The root of the workspace that the manifest in `folder` belongs to.
pub(crate) fn find_root(folder: &Path) -> Result<PathBuf> {
    for above in folder.ancestors().skip(1) {
        // A manifest that is not a workspace is none of our business, even if it is broken.
        let mentions_workspace = |name| {
            Manifest::source(&above.join(name)).is_ok_and(|source| source.is_some_and(|text| text.contains("members")))
        };
        if [MANIFEST, WORKSPACE_MANIFEST].into_iter().any(mentions_workspace)
            && let Some(info) = read(above, None)?.and_then(|manifest| manifest.workspace)
            && members::expand(above, &info)?.iter().any(|member| above.join(member) == folder)
        {
            return Ok(above.to_owned());
        }
    }
    Ok(folder.to_owned())
}

impl Workspace {
    /// `None` if `root` has no manifest.
    pub(crate) fn load(root: &Path, draft: Draft<'_>) -> Result<Option<Self>> {
        let Some(manifest) = read(root, draft)? else { return Ok(None) };
        let mut workspace = Self { root: root.to_owned(), manifest: manifest.clone(), locals: BTreeMap::new() };
        let folders =
            manifest.workspace.as_ref().map(|info| members::expand(root, info)).transpose()?.unwrap_or_default();
        let mut unvisited = Vec::new();
        if manifest.package.is_some() {
            unvisited.push(workspace.add(String::new(), manifest, true)?);
        }
        for folder in folders {
            let Some(member) = read(&root.join(&folder), draft)? else { continue };
            if member.workspace.is_some() {
                return Err(Error::new(Code::WorkspaceNested, format!("the member `{folder}` is a workspace itself"))
                    .detail(format_args!("at {}", member.path.display()))
                    .hint("remove its [workspace], or list it in the root's `exclude`"));
            }
            unvisited.push(workspace.add(folder, member, true)?);
        }
        while let Some(name) = unvisited.pop() {
            let declared: Vec<_> = workspace.locals[&name]
                .declared()
                .map(|(name, dependency)| (name.clone(), dependency.clone()))
                .collect();
            for (name, dependency) in declared {
                unvisited.extend(workspace.follow(&name, &dependency, draft)?);
            }
        }
        workspace.refuse_cycles()?;
        Ok(Some(workspace))
    }

    /// Loads a path dependency, unless it is known. Returns its name if it is new.
    fn follow(&mut self, name: &Name, dependency: &Dependency, draft: Draft<'_>) -> Result<Option<Name>> {
        let Origin::Path(folder) = &dependency.origin else { return Ok(None) };
        let path = self.root.join(folder);
        let is_same = |local: &Local| local.folder == *folder || same_folder(&self.root.join(&local.folder), &path);
        if self.locals.get(name).is_some_and(is_same) {
            return Ok(None);
        }
        let manifest = read(&path, draft)?.ok_or_else(|| {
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
        self.add(folder.clone(), manifest, false).map(Some)
    }

    fn add(&mut self, folder: String, mut manifest: Manifest, is_member: bool) -> Result<Name> {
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
        let foreign = if inherits && !is_member {
            read(&find_root(&crate::platform::canonicalize(manifest.folder())?)?, None)?
        } else {
            None
        };
        let giver = foreign.as_ref().unwrap_or(&self.manifest);
        let giver_folder = foreign.as_ref().map_or(String::new(), |foreign| relative(&self.root, foreign.folder()));
        for (name, dependency) in manifest.dependencies.iter_mut().chain(&mut manifest.dev_dependencies) {
            let base = if dependency.origin == Origin::Inherited { &giver_folder } else { &folder };
            if dependency.origin == Origin::Inherited {
                inherit(name, dependency, giver)?;
            }
            if let Origin::Path(path) = &mut dependency.origin {
                *path = relative(&self.root, &self.root.join(base).join(path.replace('\\', "/")));
            }
        }
        let name = package.name.clone();
        self.locals.insert(name.clone(), Local { folder, is_member, package, manifest });
        Ok(name)
    }

    /// Dev-dependencies may form a cycle, since nothing is built from them.
    fn refuse_cycles(&self) -> Result<()> {
        let mut done = BTreeSet::new();
        for start in self.locals.keys() {
            let mut trail = vec![(start, self.locals[start].manifest.dependencies.iter())];
            while let Some((name, rest)) = trail.last_mut() {
                let Some((next, dependency)) =
                    rest.find(|(next, _)| self.locals.contains_key(next) && !done.contains(next))
                else {
                    done.insert(*name);
                    trail.pop();
                    continue;
                };
                if let Some(first) = trail.iter().position(|(name, _)| *name == next) {
                    let cycle: Vec<_> = trail[first..]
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
                trail.push((next, self.locals[next].manifest.dependencies.iter()));
            }
        }
        Ok(())
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Local> {
        self.locals.values().filter(|local| local.is_member)
    }

    /// The member whose folder holds `path`.
    pub(crate) fn member_at(&self, path: &Path) -> Result<&Local> {
        let holders = self.members().filter(|local| path.starts_with(self.root.join(&local.folder)));
        holders.max_by_key(|local| local.folder.len()).ok_or_else(|| {
            Error::new(Code::NoManifest, "this is the root of a workspace, not a package")
                .hint("run this in a member's folder, or name one with `-C`")
        })
    }

    /// What its packs are filed under: the root's name, or else its first member's.
    pub(crate) fn name(&self) -> Option<&Name> {
        self.manifest
            .package
            .as_ref()
            .or(self.members().next().map(|local| &local.package))
            .map(|package| &package.name)
    }

    pub(crate) fn warn(&self) {
        let members = self.members().filter(|local| !local.folder.is_empty()).map(|local| &local.manifest);
        for warning in std::iter::once(&self.manifest).chain(members).flat_map(|manifest| &manifest.warnings) {
            tracing::warn!("{warning}");
        }
    }
}

impl Local {
    /// Its dependencies, then its dev-dependencies.
    pub(crate) fn declared(&self) -> impl Iterator<Item = (&Name, &Dependency)> {
        self.manifest.dependencies.iter().chain(&self.manifest.dev_dependencies)
    }
}

fn inherit(name: &Name, dependency: &mut Dependency, giver: &Manifest) -> Result<()> {
    let offered = giver.workspace.as_ref().map(|info| &info.dependencies);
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
