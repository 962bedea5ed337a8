//! What the project's own code imports. A reader that asks for a package is most likely loading one of
//! the files that import it, and so will also ask for whatever all of those have in common.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::path::Path;

use super::{LAYOUT, MANIFEST, Node};
use crate::plan::path::relative;
use crate::plan::{PackageId, Plan};
use crate::prefetch::tuning::{HEAD_OF_A_SCRIPT, MOST_IMPORTERS, MOST_PROJECT_ENTRIES};
use crate::prefetch::{FileKind, Hints, ImportGraph};

const EXTENSIONS: [&str; 8] = ["ts", "tsx", "js", "jsx", "mjs", "cjs", "mts", "cts"];

impl Hints for Node {
    fn file_kind(&self, name: &[u8]) -> FileKind {
        if name == MANIFEST.as_bytes() {
            FileKind::Manifest
        } else if [".d.ts", ".d.mts", ".d.cts"].iter().any(|end| name.ends_with(end.as_bytes())) {
            FileKind::Types
        } else {
            FileKind::Code
        }
    }

    fn read_imports(&self, project: &Path, plan: &Plan) -> Option<Box<dyn ImportGraph>> {
        if !plan.roots.iter().any(|root| LAYOUT.is_root(root.as_str())) {
            return None;
        }
        Some(Box::new(Imports::read(project, plan)))
    }
}

struct Module {
    packages: Vec<PackageId>,
    modules: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Imports(Vec<Module>);

/// Those that are sure to be loaded with the file: neither indented, nor dynamic, nor for types alone.
pub(crate) fn specifiers(text: &str) -> impl Iterator<Item = &str> {
    let mut is_type = false;
    text.lines().filter_map(move |line| {
        let first = line.split([' ', '(', '{', '"', '\'']).next()?;
        if matches!(first, "import" | "export") {
            is_type = line[first.len()..].starts_with(" type ");
        }
        let after = |word: &str| Some(line.split_once(word)?.1.trim_start());
        let rest = match first {
            "import" | "export" | "}" if !is_type => after(" from ").or_else(|| line.strip_prefix("import ")),
            "const" | "let" | "var" | "require" if !line.contains("=>") => after("require("),
            _ => None,
        };
        rest?.strip_prefix(['"', '\''])?.split(['"', '\'']).next()
    })
}

/// Each script's path from the root. `None` if there are too many.
fn scripts(root: &Path) -> Option<Vec<String>> {
    let mut walk = ignore::WalkBuilder::new(root);
    // A look into a mount would come back to us.
    walk.parents(false).git_global(false).require_git(false).filter_entry(|it| it.file_name() != "node_modules");
    let all = Vec::from_iter(walk.build().flatten().take(MOST_PROJECT_ENTRIES + 1));
    let is_script = |entry: &&ignore::DirEntry| {
        entry.file_type().is_some_and(|it| it.is_file())
            && entry.path().extension().is_some_and(|own| EXTENSIONS.iter().any(|it| own == *it))
    };
    (all.len() <= MOST_PROJECT_ENTRIES)
        .then(|| all.iter().filter(is_script).map(|it| relative(root, it.path())).collect())
}

fn head(path: &Path) -> String {
    let mut bytes = Vec::new();
    let _ = std::fs::File::open(path).and_then(|it| it.take(HEAD_OF_A_SCRIPT).read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into()
}

/// A path without a script's extension, since `./a.js` may mean `./a.ts`.
fn stem(path: &str) -> &str {
    path.rsplit_once('.').filter(|it| EXTENSIONS.contains(&it.1)).map_or(path, |it| it.0)
}

/// The package that Node would find for a file.
fn installed(plan: &Plan, file: &str, specifier: &str) -> Option<PackageId> {
    let end = specifier.match_indices('/').nth(usize::from(specifier.starts_with('@')));
    let name = end.map_or(specifier, |(end, _)| &specifier[..end]);
    let folders = file.rmatch_indices('/').map(|(end, _)| &file[..=end]).chain([""]);
    folders.map(|folder| format!("{folder}node_modules/{name}")).find_map(|path| plan.package_at(&path))
}

impl Imports {
    pub(super) fn read(root: &Path, plan: &Plan) -> Self {
        let files = scripts(root).unwrap_or_default();
        let numbers = HashMap::<_, _>::from_iter(files.iter().map(|file| stem(file)).zip(0..));
        let module = |file: &String| {
            let (path, mut module) = (root.join(file), Module { packages: Vec::new(), modules: Vec::new() });
            for specifier in specifiers(&head(&path)) {
                if specifier.starts_with('.') {
                    let meant = relative(root, &path.with_file_name(specifier));
                    module
                        .modules
                        .extend(numbers.get(stem(&meant)).or_else(|| numbers.get(&*format!("{meant}/index"))));
                } else {
                    module.packages.extend(installed(plan, file, specifier));
                }
            }
            module
        };
        Self(files.iter().map(module).collect())
    }

    /// What a module imports, also by way of the project's other modules.
    fn loaded_by(&self, start: usize) -> BTreeSet<PackageId> {
        let (mut stack, mut seen, mut packages) = (vec![start], HashSet::from([start]), BTreeSet::new());
        while let Some(module) = stack.pop().map(|at| &self.0[at]) {
            packages.extend(&module.packages);
            stack.extend(module.modules.iter().filter(|&&it| seen.insert(it)));
        }
        packages
    }
}

impl ImportGraph for Imports {
    fn along_with(&self, package: PackageId) -> BTreeSet<PackageId> {
        let importers = Vec::from_iter((0..self.0.len()).filter(|&at| self.0[at].packages.contains(&package)));
        let each = importers.iter().filter(|_| importers.len() <= MOST_IMPORTERS).map(|&at| self.loaded_by(at));
        each.reduce(|common, next| &common & &next).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_sure_imports_count() {
        let text = "import a from 'a'\r\nimport {\n  b,\n} from \"b/c\";\nimport './d.css'\nexport * from 'e'\n\
            import type {\n} from 'no'\nconst f = require('f')()\n  require('no')\nconst g = () => require('no')\n\
            import('no')\n// import 'no'\nexport const h = 'no'";
        assert_eq!(Vec::from_iter(super::specifiers(text)), ["a", "b/c", "./d.css", "e", "f"]);
    }
}
