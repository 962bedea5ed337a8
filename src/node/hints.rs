//! Gives the prefetcher its hints for Node, above all which packages the project's own code imports.
//!
//! A reader that asks for a package is most likely loading one of the project's files that import it. So it will also
//! ask for each package that all of those files load. Imports are found by matching lines, and not by parsing.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::path::Path;

use super::{LAYOUT, MANIFEST, Node};
use crate::plan::path::relative;
use crate::plan::{PackageId, Plan};
use crate::prefetch::tuning::{HEAD_OF_A_SOURCE_FILE, MOST_IMPORTERS, MOST_PROJECT_ENTRIES};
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

/// What one source file of the project imports.
#[derive(Default)]
struct Module {
    packages: Vec<PackageId>,
    /// The project's other files, by their indexes in `Imports::modules`.
    modules: Vec<usize>,
}

/// What each source file of the project imports.
struct Imports {
    modules: Vec<Module>,
}

/// The specifiers of the imports in a source file's text that are sure to be loaded with it. That leaves out an import that
/// is indented, dynamic, or for types alone.
pub(crate) fn specifiers(text: &str) -> impl Iterator<Item = &str> {
    // Whether the last `import` or `export`, which may go on for several lines, is for types alone.
    let mut is_for_types = false;
    text.lines().filter_map(move |line| {
        let first_word = line.split([' ', '(', '{', '"', '\'']).next()?;
        if matches!(first_word, "import" | "export") {
            is_for_types = line[first_word.len()..].starts_with(" type ");
        }
        let after = |word: &str| Some(line.split_once(word)?.1.trim_start());
        let quoted = match first_word {
            "import" | "export" | "}" if !is_for_types => after(" from ").or_else(|| line.strip_prefix("import ")),
            "const" | "let" | "var" | "require" if !line.contains("=>") => after("require("),
            _ => None,
        };
        quoted?.strip_prefix(['"', '\''])?.split(['"', '\'']).next()
    })
}

/// The paths of the project's source files from its root, apart from hidden and ignored ones.
/// Returns `None` if the project has too many files and folders.
fn find_sources(root: &Path) -> Option<Vec<String>> {
    let mut walk = ignore::WalkBuilder::new(root);
    walk.parents(false).git_global(false).require_git(false);
    // A look into a mount would be a request to this very daemon.
    walk.filter_entry(|entry| entry.file_name() != "node_modules");
    let entries = Vec::from_iter(walk.build().flatten().take(MOST_PROJECT_ENTRIES + 1));
    if entries.len() > MOST_PROJECT_ENTRIES {
        return None;
    }
    let is_script = |entry: &&ignore::DirEntry| {
        entry.file_type().is_some_and(|kind| kind.is_file())
            && entry.path().extension().is_some_and(|own| EXTENSIONS.iter().any(|known| own == *known))
    };
    Some(entries.iter().filter(is_script).map(|entry| relative(root, entry.path())).collect())
}

/// Reads the start of a source file, where its imports stand. A file that cannot be read counts as empty.
fn read_head(path: &Path) -> String {
    let mut bytes = Vec::new();
    let _ = std::fs::File::open(path).and_then(|file| file.take(HEAD_OF_A_SOURCE_FILE).read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into()
}

/// A path without a script's extension, since `./a.js` may mean `./a.ts`.
fn stem(path: &str) -> &str {
    match path.rsplit_once('.') {
        Some((stem, extension)) if EXTENSIONS.contains(&extension) => stem,
        _ => path,
    }
}

/// The package that Node would find for a specifier in `file`, which is a path from the project's root.
fn resolve_package(plan: &Plan, file: &str, specifier: &str) -> Option<PackageId> {
    let slashes_in_name = usize::from(specifier.starts_with('@'));
    let name = specifier.match_indices('/').nth(slashes_in_name).map_or(specifier, |(end, _)| &specifier[..end]);
    let folders = file.rmatch_indices('/').map(|(end, _)| &file[..=end]).chain([""]);
    folders.map(|folder| format!("{folder}node_modules/{name}")).find_map(|path| plan.package_at(&path))
}

impl Imports {
    fn read(root: &Path, plan: &Plan) -> Self {
        let files = find_sources(root).unwrap_or_default();
        let by_stem = HashMap::<_, usize>::from_iter(files.iter().map(|file| stem(file)).zip(0..));
        let mut modules = Vec::with_capacity(files.len());
        for file in &files {
            let path = root.join(file);
            let mut module = Module::default();
            for specifier in specifiers(&read_head(&path)) {
                if specifier.starts_with('.') {
                    let target = relative(root, &path.with_file_name(specifier));
                    let as_folder = || by_stem.get(&*format!("{target}/index"));
                    if let Some(&index) = by_stem.get(stem(&target)).or_else(as_folder) {
                        module.modules.push(index);
                    }
                } else if let Some(package) = resolve_package(plan, file, specifier) {
                    module.packages.push(package);
                }
            }
            modules.push(module);
        }
        Self { modules }
    }

    /// The packages that the module `start` imports, directly or by way of the project's other modules.
    fn loaded_by(&self, start: usize) -> BTreeSet<PackageId> {
        let mut packages = BTreeSet::new();
        let mut seen = HashSet::from([start]);
        let mut stack = vec![start];
        while let Some(index) = stack.pop() {
            let module = &self.modules[index];
            packages.extend(&module.packages);
            for &imported in &module.modules {
                if seen.insert(imported) {
                    stack.push(imported);
                }
            }
        }
        packages
    }
}

impl ImportGraph for Imports {
    fn along_with(&self, package: PackageId) -> BTreeSet<PackageId> {
        let imports_package = |&index: &usize| self.modules[index].packages.contains(&package);
        let importers = Vec::from_iter((0..self.modules.len()).filter(imports_package));
        if importers.len() > MOST_IMPORTERS {
            return BTreeSet::new();
        }
        let loaded = importers.into_iter().map(|index| self.loaded_by(index));
        loaded.reduce(|common, next| &common & &next).unwrap_or_default()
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
