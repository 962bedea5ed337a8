//! What the names in an installed folder mean.
//!
//! A plan says where packages go. But people and package managers write to the same folders, so the back ends also
//! have to tell what an unplanned name is: a package, a command, an installer's own file or a tool's cache. Each
//! ecosystem answers that with one [`Layout`], which is plain data.

use std::path::Path;

use super::path::lineage;
use super::{Place, Plan};

/// The folder, in the mount of the top root, that serves the commands of [link folders](super::link_folders).
pub(crate) const SERVED_BINS: &str = ".mochi-bins";

/// Finds the layout of the root that a path of the project is, or is in.
pub(crate) type LayoutOf = fn(&str) -> &'static Layout;

/// The names that one ecosystem uses in its roots, which are the folders that hold its packages.
pub(crate) struct Layout {
    /// How the path of each root ends. A package that has a folder of this name holds further packages there.
    pub(crate) root: &'static str,
    /// The name of the folder of commands in a root.
    pub(crate) bins: &'static str,
    /// The file at a package's top that describes it.
    pub(crate) manifest: &'static str,
    /// A folder whose name starts with this character is a *scope*: it groups packages, and is no package itself.
    pub(crate) scope_prefix: Option<char>,
    /// The folders in a root that hold *cells*. A cell has one package, beside links to its dependencies.
    pub(crate) cell_folders: &'static [&'static str],
    /// The further dot-names in a root that package managers write. All others belong to tools, such as `.cache`.
    pub(crate) installer_files: &'static [&'static str],
    /// The file in the top root in which a package manager lists what it has installed.
    pub(crate) inventory: Option<&'static str>,
    /// The program that scripts start. It gets a stub among the commands, so that running it revives a lost mount too.
    pub(crate) runtime: Option<&'static str>,
    /// Whether packages spread their files over folders that they share, and do not each have one. No name then says
    /// what it is: each folder of the plan's own is a scope, and all else in a scope counts as a package.
    pub(crate) is_merged: bool,
    /// The name of the folders in which the runtime keeps what it can make again. Nothing in them is an edit.
    pub(crate) cache: Option<&'static str>,
}

/// What a path below a root is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// A root, or the folder of the same name in a package or a cell.
    Root,
    /// One of the layout's `cell_folders`.
    Cells,
    /// A folder that has one package beside links to its dependencies.
    Cell,
    /// A folder that groups packages.
    Scope,
    /// The folder of commands.
    Bins,
    /// One command.
    Bin,
    Package,
    /// [`SERVED_BINS`], and all that is in it.
    ServedBins,
    /// The layout's `cache`.
    Cache,
    /// A package's file, or a tool's.
    Other,
}

impl Role {
    /// Whether a folder in this role is only there to hold packages or commands.
    pub(crate) fn holds_packages(self) -> bool {
        matches!(self, Self::Root | Self::Cells | Self::Cell | Self::Scope | Self::Bins)
    }
}

impl Layout {
    /// The role of what has the name `name` in a folder whose role is `parent`. `is_plans_folder` says that it is a
    /// folder which the plan has only to hold other things.
    pub(crate) fn role_of_child(&self, parent: Role, name: &[u8], is_plans_folder: bool) -> Role {
        match parent {
            _ if self.is_cache(name) => Role::Cache,
            Role::Root | Role::Scope if self.is_merged && is_plans_folder => Role::Scope,
            Role::Root if self.is_merged && name.starts_with(b".") => Role::Other,
            Role::Root | Role::Scope if self.is_merged => Role::Package,
            _ if self.is_merged => Role::Other,
            Role::Root if name == self.bins.as_bytes() => Role::Bins,
            Role::Root if name == SERVED_BINS.as_bytes() => Role::ServedBins,
            Role::Root if self.holds_cells(name) => Role::Cells,
            Role::Root | Role::Scope if name.starts_with(b".") => Role::Other,
            Role::Root if self.is_scope(name) => Role::Scope,
            Role::Root | Role::Scope => Role::Package,
            Role::Cells | Role::Cell | Role::Package if name == self.root.as_bytes() => Role::Root,
            Role::Cells => Role::Cell,
            Role::Bins => Role::Bin,
            Role::ServedBins => Role::ServedBins,
            Role::Cell | Role::Package | Role::Bin | Role::Cache | Role::Other => Role::Other,
        }
    }

    pub(crate) fn is_root(&self, path: impl AsRef<Path>) -> bool {
        path.as_ref().ends_with(self.root)
    }

    pub(crate) fn is_cache(&self, name: &[u8]) -> bool {
        self.cache.is_some_and(|cache| cache.as_bytes() == name)
    }

    /// Whether a folder on disk has the name of the layout's `cache`.
    pub(crate) fn is_cache_folder(&self, folder: &Path) -> bool {
        self.cache.is_some_and(|cache| folder.ends_with(cache))
    }

    pub(crate) fn is_scope(&self, name: &[u8]) -> bool {
        self.scope_prefix.is_some_and(|prefix| name.first().is_some_and(|&first| char::from(first) == prefix))
    }

    /// Whether a name is that of one of the `cell_folders`.
    pub(crate) fn holds_cells(&self, name: &[u8]) -> bool {
        self.cell_folders.iter().any(|folder| folder.as_bytes() == name)
    }

    /// Whether a link is in a cell or leads to one. Such a link is a package manager's, and no person's work.
    pub(crate) fn is_cells_link(&self, path: &str, text: &str) -> bool {
        path.split('/').chain(text.split('/')).any(|name| self.holds_cells(name.as_bytes()))
    }

    /// Whether a path is in a folder of commands.
    pub(crate) fn is_bin(&self, path: &Path) -> bool {
        path.parent().is_some_and(|folder| folder.ends_with(self.bins))
    }

    /// The path of the inventory from the project's root.
    pub(crate) fn inventory_path(&self) -> Option<String> {
        Some(format!("{}/{}", self.root, self.inventory?))
    }

    /// Splits a path into its outermost root and the rest. Returns `None` if it is not inside a root.
    pub(crate) fn split_at_root<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str)> {
        let root = lineage(path).find(|above| self.is_root(above))?;
        Some((root, path.get(root.len() + 1..)?))
    }

    /// Splits a package's path into the folder whose root holds the package, and the name that it has there.
    pub(crate) fn holder_and_name<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str)> {
        path.rmatch_indices('/').find_map(|(end, _)| {
            let holder = path[..end].strip_suffix(self.root)?;
            let holder = if holder.is_empty() { holder } else { holder.strip_suffix('/')? };
            Some((holder, &path[end + 1..]))
        })
    }

    /// The top-level package that a package's path is, or is nested in. A cell's package is at the top level.
    pub(crate) fn top_package<'a>(&self, mut path: &'a str) -> &'a str {
        while let Some((holder, _)) = self.holder_and_name(path)
            && self.holder_and_name(holder).is_some_and(|(_, name)| !name.starts_with('.'))
        {
            path = holder;
        }
        path
    }

    /// Whether a place is in one of this layout's roots, and its package or its folder is called `name`.
    pub(crate) fn is_named(&self, plan: &Plan, place: &Place, name: &str) -> bool {
        let Some((_, folder_name)) = self.holder_and_name(place.path.as_str()) else { return false };
        let folder_name = if self.is_merged { place.path.file_name() } else { folder_name };
        folder_name == name || plan.package(place.package).name.as_str() == name
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The layout of no real ecosystem, for tests of the layers that must work with any.
    pub(crate) const SAMPLE: Layout = Layout {
        root: "libs",
        bins: ".run",
        manifest: "about.txt",
        scope_prefix: Some('+'),
        cell_folders: &[".cells"],
        installer_files: &[".listed"],
        inventory: Some(".listed"),
        runtime: None,
        is_merged: false,
        cache: None,
    };

    #[test]
    fn each_name_has_its_role() {
        for (path, role) in [
            ("a", Role::Package),
            ("+scope", Role::Scope),
            ("+scope/a", Role::Package),
            ("a/src/libs", Role::Other),
            ("a/libs/b", Role::Package),
            (".run/a", Role::Bin),
            (".cache/a", Role::Other),
            (".cells/a@1", Role::Cell),
            (".cells/a@1/libs/a", Role::Package),
        ] {
            let found =
                path.split('/').fold(Role::Root, |parent, name| SAMPLE.role_of_child(parent, name.as_bytes(), false));
            assert_eq!(found, role, "{path}");
        }
    }

    #[test]
    fn a_nested_package_belongs_to_the_one_at_the_top() {
        for (path, top) in [
            ("libs/a", "libs/a"),
            ("app/libs/+s/a/libs/b/libs/c", "app/libs/+s/a"),
            ("libs/.cells/a@1/libs/a/libs/b", "libs/.cells/a@1/libs/a"),
            ("mylibs/libs/a", "mylibs/libs/a"),
        ] {
            assert_eq!(SAMPLE.top_package(path), top);
        }
        assert_eq!(SAMPLE.split_at_root("app/libs/a/libs/b"), Some(("app/libs", "a/libs/b")));
        assert_eq!(SAMPLE.split_at_root("app/libs"), None);
    }
}
