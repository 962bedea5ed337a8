//! Holds the source to the structure that `docs/architecture.md` describes.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

/// From the bottom up. A folder of `src` may use only those in earlier rows.
const LAYERS: &[&[&str]] = &[
    &["error"],
    &["basics"],
    &["platform"],
    &["plan"],
    &["store", "solver"],
    &["registry"],
    &["fetch"],
    &["prefetch", "tree"],
    &["fs"],
    &["eager"],
    &["ecosystem"],
    &["mochi", "node", "python"],
    &["install"],
    &["follow"],
    &["doctor", "bench", "fuzz"],
    &["cli"],
    &["lib", "main"],
];

/// The files outside `src/node` that may spell Node's names, each with the reason.
const MAY_SPELL_NODE: &[(&str, &str)] = &[
    ("basics/released.rs", "spellings in released formats"),
    ("plan/released.rs", "reads released plans"),
    ("error/code.rs", "the texts of released error codes"),
    ("mochi/select.rs", "the names that a package never ships, on which released locks' hashes depend"),
    ("mochi/members.rs", "the folders that a released manifest's globs skip"),
    ("cli/pkg/node.rs", "the help that `pkg` gives in a Node project"),
];

/// A module's path below the crate, such as `["fs", "overlay"]`.
type ModulePath = Vec<String>;

struct SourceFile {
    /// From `src`.
    name: String,
    text: String,
    syntax: syn::File,
}

fn sources() -> BTreeMap<ModulePath, SourceFile> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut all = BTreeMap::new();
    for entry in
        ignore::Walk::new(&top).map(Result::unwrap).filter(|entry| entry.path().extension() == Some("rs".as_ref()))
    {
        let parts = entry.path().strip_prefix(&top).unwrap().iter().map(|part| part.to_str().unwrap());
        let name = Vec::from_iter(parts).join("/");
        let module = name.trim_end_matches(".rs").trim_end_matches("/mod").split('/').map(String::from).collect();
        let text = std::fs::read_to_string(entry.path()).unwrap();
        all.insert(module, SourceFile { name, syntax: syn::parse_file(&text).unwrap(), text });
    }
    all
}

/// The paths that one file mentions, made absolute. Its unit tests do not count.
struct Mentions<'a> {
    module: &'a [String],
    paths: Vec<ModulePath>,
    /// What each name that the file imports stands for.
    imports: BTreeMap<String, ModulePath>,
}

impl Mentions<'_> {
    /// A path that starts with another crate's name comes out below this module, where nothing is found.
    fn absolute(&self, written: &[String]) -> ModulePath {
        let mut path = self.module.to_vec();
        for segment in written {
            match segment.as_str() {
                "crate" => path.clear(),
                "super" => path.truncate(path.len().saturating_sub(1)),
                "self" => {}
                _ => path.push(segment.clone()),
            }
        }
        path
    }

    fn add_use(&mut self, mut prefix: Vec<String>, tree: &syn::UseTree) {
        match tree {
            syn::UseTree::Path(syn::UsePath { ident, tree, .. }) => {
                prefix.push(ident.to_string());
                self.add_use(prefix, tree);
            }
            syn::UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(prefix.clone(), tree);
                }
            }
            syn::UseTree::Name(syn::UseName { ident }) | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
                prefix.push(ident.to_string());
                let path = self.absolute(&prefix);
                let name = if let syn::UseTree::Rename(it) = tree {
                    Some(it.rename.to_string())
                } else {
                    path.last().cloned()
                };
                self.imports.insert(name.unwrap_or_default(), path.clone());
                self.paths.push(path);
            }
            syn::UseTree::Glob(_) => self.paths.push(self.absolute(&prefix)),
        }
    }
}

impl<'ast> Visit<'ast> for Mentions<'_> {
    fn visit_item_mod(&mut self, item: &'ast syn::ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &'ast syn::Visibility) {}

    fn visit_item_use(&mut self, item: &'ast syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        let written = Vec::from_iter(path.segments.iter().map(|segment| segment.ident.to_string()));
        if written.len() > 1 {
            self.paths.push(self.absolute(&written));
        }
        visit::visit_path(self, path);
    }
}

/// For each module, the modules that define what it uses. Re-exports are followed.
fn dependencies() -> BTreeMap<ModulePath, BTreeSet<ModulePath>> {
    let sources = sources();
    let mut mentions = BTreeMap::new();
    for (module, file) in sources.iter().filter(|(module, _)| module.last().is_some_and(|name| name != "tests")) {
        let mut found = Mentions { module, paths: Vec::new(), imports: BTreeMap::new() };
        found.visit_file(&file.syntax);
        mentions.insert(module.clone(), found);
    }
    let definer = |path: &ModulePath| {
        let mut path = path.clone();
        loop {
            let length = (1..=path.len()).rfind(|&length| mentions.contains_key(&path[..length]))?;
            match path.get(length).and_then(|name| mentions[&path[..length]].imports.get(name)) {
                Some(original) if *original != path[..=length] => path = [original, &path[length + 1..]].concat(),
                _ => return Some(path[..length].to_vec()),
            }
        }
    };
    let used_by = |found: &Mentions<'_>| found.paths.iter().filter_map(definer).collect();
    mentions.iter().map(|(module, found)| (module.clone(), used_by(found))).collect()
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let row = |folder: &str| {
        LAYERS.iter().position(|row| row.contains(&folder)).unwrap_or_else(|| panic!("{folder} has no layer"))
    };
    let mut upward = Vec::new();
    let mut count = 0;
    for (module, used) in dependencies() {
        for other in used.iter().filter(|other| other[0] != module[0]) {
            count += 1;
            if row(&other[0]) >= row(&module[0]) {
                upward.push(format!("{} uses {}", module.join("::"), other.join("::")));
            }
        }
    }
    assert!(count > 500, "only {count} imports were found");
    assert!(upward.is_empty(), "{upward:#?}");
}

/// A folder's files may use what its `mod.rs` defines, since that is how one type's methods are spread over a folder.
#[test]
fn no_files_import_each_other() {
    let mut graph = dependencies();
    for (module, used) in &mut graph {
        used.retain(|other| !module.starts_with(other));
    }
    let mut cycles = BTreeSet::new();
    for start in graph.keys() {
        // Breadth first, so that the shortest cycle through each file is the one reported.
        let mut ways = std::collections::VecDeque::from([vec![start]]);
        let mut seen = BTreeSet::new();
        while let Some(way) = ways.pop_front() {
            let next = &graph[*way.last().unwrap()];
            if next.contains(start) {
                let mut names = Vec::from_iter(way.iter().map(|module| module.join("::")));
                let first = (0..names.len()).min_by_key(|&at| &names[at]).unwrap();
                names.rotate_left(first);
                cycles.insert(names.join(" -> "));
                break;
            }
            for module in next {
                if seen.insert(module) {
                    ways.push_back([&way[..], &[module]].concat());
                }
            }
        }
    }
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn only_the_list_of_ecosystems_joins_them_to_the_install() {
    for (module, used) in dependencies().iter().filter(|(module, _)| module[0] == "install") {
        let names_one = used.iter().any(|other| ["mochi", "node", "python"].contains(&other[0].as_str()));
        assert_eq!(names_one, module[1..] == ["ecosystems"], "{}", module.join("::"));
    }
}

#[test]
fn only_the_node_folder_spells_nodes_names() {
    let spells = |line: &str| {
        let line = line.to_lowercase();
        let mut words = line.split(|c: char| !c.is_ascii_alphabetic());
        ["node_modules", "npm", "yarn"].iter().any(|name| line.contains(name)) || words.any(|word| word == "bun")
    };
    let mut found = Vec::new();
    for SourceFile { name, text, .. } in sources().values() {
        if name.starts_with("node/") || MAY_SPELL_NODE.iter().any(|(file, _)| file == name) {
            continue;
        }
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            let is_help = name.starts_with("cli/") && line.starts_with("///");
            let is_released_spelling = line.starts_with("#[serde(rename");
            if spells(line) && !is_help && !is_released_spelling {
                found.push(format!("{name}:{number}: {line}"));
            }
        }
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn each_module_says_what_it_is_for() {
    let silent =
        Vec::from_iter(sources().into_values().filter(|file| !file.text.starts_with("//! ")).map(|file| file.name));
    assert!(silent.is_empty(), "{silent:#?}");
}

/// Counts the statements that hide an effect in a combinator, such as `is_due.then(|| run());`.
struct HiddenEffects(usize);

impl<'ast> Visit<'ast> for HiddenEffects {
    fn visit_stmt(&mut self, statement: &'ast syn::Stmt) {
        if let syn::Stmt::Expr(expression, Some(_)) = statement {
            let expression = if let syn::Expr::Try(tried) = expression { &*tried.expr } else { expression };
            if let syn::Expr::MethodCall(call) = expression {
                self.0 += usize::from(
                    ["then", "map", "inspect", "transpose", "for_each"].iter().any(|name| call.method == name),
                );
            }
        }
        visit::visit_stmt(self, statement);
    }
}

#[test]
fn effects_are_in_plain_statements() {
    let mut found = Vec::new();
    for file in sources().values() {
        let mut effects = HiddenEffects(0);
        effects.visit_file(&file.syntax);
        if effects.0 > 0 {
            found.push(format!("{}: {}", file.name, effects.0));
        }
    }
    assert!(found.is_empty(), "use `if`, `for` or `match` in {found:#?}");
}
