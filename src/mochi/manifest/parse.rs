//! Parses and checks a manifest's text.
//!
//! An unknown key is an error at the top level, and a warning inside a table.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use semver::VersionReq;

use super::field::{Field, File, Table, suggest};
use super::{Dependencies, Dependency, GitReference, Location, Manifest, Origin, PackageInfo, WorkspaceInfo};
use crate::basics::name::Name;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::solver::{Capability, Target};

const TOP_KEYS: &[&str] = &[
    "package",
    "dependencies",
    "dev-dependencies",
    "features",
    "capabilities",
    "targets",
    "registry",
    "workspace",
    "provenance",
];
const PACKAGE_KEYS: &[&str] = &[
    "name",
    "version",
    "edition",
    "mochi",
    "min-mochi-version",
    "description",
    "license",
    "authors",
    "repository",
    "homepage",
    "keywords",
    "categories",
    "readme",
    "include",
    "exclude",
];
const DEPENDENCY_KEYS: &[&str] = &[
    "version",
    "optional",
    "capabilities",
    "registry",
    "path",
    "git",
    "tag",
    "branch",
    "rev",
    "workspace",
    "features",
    "default-features",
];
const EDITIONS: &[&str] = &["2026"];

impl Manifest {
    /// Parses `source`, the text of the manifest at `path`.
    pub(crate) fn parse(path: &Path, source: String) -> Result<Self> {
        let file = File { source: Arc::new((path.to_owned(), source)), warnings: Default::default() };
        let source = file.source.1.as_str();
        let document = toml_edit::Document::parse(source).map_err(|error| match text::conflict_marker(source) {
            Some(line) => Error::new(Code::ManifestSyntax, "the manifest has merge-conflict markers")
                .detail(format_args!("at {}:{line}", path.display()))
                .hint("finish the merge, keeping the lines that you want"),
            None => {
                let cause = text::unseen_cause(source, error.span().unwrap_or_default().start);
                let why = cause.map_or(error.message().trim(), |(_, why)| why);
                file.at(error.span())
                    .error(Code::ManifestSyntax, format!("the manifest is not valid TOML: {why}"))
                    .hint("correct the syntax there")
            }
        })?;
        let top = Table { file: &file, name: "", at: file.at(None), table: document.as_table() };
        if let Some(field) = top.fields().find(|field| !TOP_KEYS.contains(&field.key)) {
            let hint = if PACKAGE_KEYS.contains(&field.key) {
                "move it under [package]".into()
            } else {
                suggest(field.key, TOP_KEYS)
            };
            return Err(field
                .key_at
                .error(Code::ManifestUnknownKey, format!("`{}` is not a top-level key", field.key))
                .hint(hint));
        }
        let mut manifest = Self {
            path: path.to_owned(),
            package: top.table("package")?.map(|table| package(&table)).transpose()?,
            dependencies: dependencies(&top, "dependencies")?,
            dev_dependencies: dependencies(&top, "dev-dependencies")?,
            workspace: top.table("workspace")?.map(|table| workspace(&table)).transpose()?,
            ..Self::default()
        };
        // Only a workspace's root with no dependencies of its own may do without [package].
        if manifest.workspace.is_none() || !manifest.dependencies.is_empty() || !manifest.dev_dependencies.is_empty() {
            manifest.package()?;
        }
        if let Some(table) = top.table("capabilities")? {
            table.warn_of_unknown_keys(&["required", "optional", "allowed"]);
            manifest.required = capabilities(&table, "required")?.unwrap_or_default();
            manifest.allowed = capabilities(&table, "allowed")?;
            // The optional capabilities are checked, but nothing depends on them.
            capabilities(&table, "optional")?;
        }
        if let Some(table) = top.table("targets")? {
            manifest.targets = targets(&table)?;
        }
        if let Some(table) = top.table("registry")? {
            manifest.read_registries(&table)?;
        }
        if let Some(table) = top.table("features")? {
            manifest.read_features(&table)?;
        }
        manifest.warnings = file.warnings.take();
        Ok(manifest)
    }

    fn read_registries(&mut self, table: &Table<'_>) -> Result<()> {
        table.warn_of_unknown_keys(&["default", "alternate"]);
        if let Some(url) = table.string("default")? {
            self.registries.insert(None, url.to_owned());
        }
        let Some(alternates) = table.get("alternate") else { return Ok(()) };
        for table in alternates.tables()? {
            table.warn_of_unknown_keys(&["name", "url"]);
            let (name, url) = table.string("name")?.zip(table.string("url")?).ok_or_else(|| {
                table
                    .at
                    .error(Code::ManifestSyntax, "an alternate registry is incomplete")
                    .hint("give it a `name` and a `url`")
            })?;
            self.registries.insert(Some(name.to_owned()), url.to_owned());
        }
        Ok(())
    }

    /// Reads `[features]`. Each entry must name a feature or a dependency, so the dependencies must have been read.
    fn read_features(&mut self, table: &Table<'_>) -> Result<()> {
        for field in table.fields() {
            let words = field.strings()?;
            if let Some((word, at)) =
                words.iter().find(|(word, _)| table.get(word).is_none() && self.dependency_named_by(word).is_none())
            {
                let known: Vec<_> =
                    table.fields().map(|field| field.key).chain(self.dependencies.keys().map(Name::as_str)).collect();
                return Err(at
                    .error(Code::ManifestSyntax, format!("`{word}` is neither a feature nor a dependency"))
                    .hint(suggest(word, &known)));
            }
            self.features.insert(field.key.to_owned(), words.into_iter().map(|(word, _)| word).collect());
        }
        Ok(())
    }
}

fn package(table: &Table<'_>) -> Result<PackageInfo> {
    table.warn_of_unknown_keys(PACKAGE_KEYS);
    let required = |key: &str, example: &str| {
        let field = table.get(key).ok_or_else(|| {
            table
                .at
                .error(Code::ManifestIdentity, format!("[package] has no `{key}`"))
                .hint(format!("add one, such as `{key} = \"{example}\"`"))
        })?;
        Ok::<_, Error>((field.string().map_err(|error| error.code(Code::ManifestIdentity))?, field.at))
    };
    let (text, at) = required("name", "my-app")?;
    let name = name(text, &at)?;
    let (text, at) = required("version", "0.1.0")?;
    let version = text.parse().map_err(|error| {
        at.error(Code::ManifestIdentity, format!("`{text}` is not a version: {error}"))
            .hint("write three numbers, such as \"0.1.0\"")
    })?;
    let edition = table.get("edition").map(|field| edition(&field));
    let compiler = match table.get("mochi") {
        Some(field) => Some(range(&field, "")?),
        None => table.get("min-mochi-version").map(|field| range(&field, ">=")).transpose()?,
    };
    let patterns = |key| Ok::<_, Error>(table.strings(key)?.into_iter().map(|(pattern, _)| pattern).collect());
    Ok(PackageInfo {
        name,
        version,
        edition: edition.transpose()?,
        compiler,
        license: table.string("license")?.map(str::to_owned),
        include: patterns("include")?,
        exclude: patterns("exclude")?,
    })
}

fn edition(field: &Field<'_>) -> Result<String> {
    let edition = field.string().map_err(|error| error.code(Code::ManifestEdition))?;
    if !EDITIONS.contains(&edition) {
        let error = field.at.error(Code::ManifestEdition, format!("there is no edition `{edition}`"));
        return Err(error.hint(suggest(edition, EDITIONS)));
    }
    Ok(edition.to_owned())
}

fn workspace(table: &Table<'_>) -> Result<WorkspaceInfo> {
    table.warn_of_unknown_keys(&["members", "exclude", "allow-multi-version", "dependencies"]);
    Ok(WorkspaceInfo {
        members: table.strings("members")?,
        exclude: table.strings("exclude")?,
        multi_version: table
            .strings("allow-multi-version")?
            .iter()
            .map(|(text, at)| name(text, at))
            .collect::<Result<_>>()?,
        dependencies: dependencies(table, "dependencies")?,
    })
}

fn name(text: &str, at: &Location) -> Result<Name> {
    text.parse().map_err(|rule| at.error(Code::ManifestIdentity, format!("`{text}` is not a package name")).hint(rule))
}

/// Parses a field as a version range, with `operator` put in front of its text.
fn range(field: &Field<'_>, operator: &str) -> Result<VersionReq> {
    let text = field.string().map_err(|error| error.code(Code::ManifestRange))?;
    format!("{operator}{text}").parse().map_err(|error| {
        field
            .at
            .error(Code::ManifestRange, format!("`{text}` is not a version range: {error}"))
            .hint("write it like \"1.2\", \"~1.2.3\" or \">=1, <3\"")
    })
}

fn dependencies(parent: &Table<'_>, key: &str) -> Result<Dependencies> {
    let Some(table) = parent.table(key)? else { return Ok(Dependencies::new()) };
    table.fields().map(|field| Ok((name(field.key, &field.key_at)?, dependency(&field)?))).collect()
}

/// Parses a dependency, which is either a range or a table.
fn dependency(field: &Field<'_>) -> Result<Dependency> {
    let plain = Dependency {
        origin: Origin::Registry(None),
        range: None,
        optional: false,
        capabilities: None,
        features: BTreeSet::new(),
        default_features: true,
        at: field.key_at.clone(),
    };
    if !field.is_table() {
        return Ok(Dependency { range: Some(range(field, "")?), ..plain });
    }
    let table = field.table()?;
    table.warn_of_unknown_keys(DEPENDENCY_KEYS);
    let range = table.get("version").map(|field| range(&field, "")).transpose()?;
    let owned = |key| Ok::<_, Error>(table.string(key)?.map(str::to_owned));
    let mut references = [
        owned("branch")?.map(GitReference::Branch),
        owned("tag")?.map(GitReference::Tag),
        owned("rev")?.map(GitReference::Rev),
    ]
    .into_iter()
    .flatten();
    let git = owned("git")?.map(|url| Origin::Git { url, reference: references.next().unwrap_or(GitReference::Head) });
    let inherited = (table.flag("workspace")? == Some(true)).then_some(Origin::Inherited);
    let registry = owned("registry")?.map(|name| Origin::Registry((name != "default").then_some(name)));
    let mut origins = [git, owned("path")?.map(Origin::Path), inherited, registry].into_iter().flatten();
    let origin = origins.next().unwrap_or(Origin::Registry(None));
    // What is left over is a second origin, a second reference, or a reference without `git`.
    if origins.next().is_some() || references.next().is_some() || (origin == Origin::Inherited && range.is_some()) {
        return Err(field
            .key_at
            .error(Code::ManifestSyntax, format!("`{}` has keys that contradict each other", field.key))
            .hint(
                "keep one of `registry`, `path`, `workspace = true`, or `git` with one of `branch`, `tag` and `rev`",
            ));
    }
    if range.is_none() && matches!(origin, Origin::Registry(_)) {
        let unknown = table.fields().find(|field| !DEPENDENCY_KEYS.contains(&field.key));
        let hint = match unknown {
            Some(field) => format!("`{}` is not a key; {}", field.key, suggest(field.key, DEPENDENCY_KEYS)),
            None => "add `version`, `path`, `git` or `workspace = true`".into(),
        };
        return Err(field
            .key_at
            .error(Code::ManifestRange, format!("`{}` has no version range", field.key))
            .hint(hint));
    }
    Ok(Dependency {
        origin,
        range,
        optional: table.flag("optional")?.unwrap_or(false),
        capabilities: capabilities(&table, "capabilities")?,
        features: table.strings("features")?.into_iter().map(|(feature, _)| feature).collect(),
        default_features: table.flag("default-features")?.unwrap_or(true),
        ..plain
    })
}

/// Returns the word if it is among `known`, and otherwise fails with `code`. `what` is the kind of word, for the
/// message.
fn require_known((word, at): (String, Location), known: &[&str], code: Code, what: &str) -> Result<String> {
    if !known.contains(&word.as_str()) {
        return Err(at.error(code, format!("`{word}` is not a {what}")).hint(suggest(&word, known)));
    }
    Ok(word)
}

/// Reads a list of capabilities. Returns `None` if the key is absent.
fn capabilities(table: &Table<'_>, key: &str) -> Result<Option<BTreeSet<Capability>>> {
    let check = |word| require_known(word, Capability::KNOWN, Code::ManifestCapability, "capability").map(Capability);
    table.get(key).map(|field| field.strings()?.into_iter().map(check).collect()).transpose()
}

/// Reads `[targets]`, where a target is either listed in `supports` or has a key of its own.
fn targets(table: &Table<'_>) -> Result<BTreeSet<Target>> {
    let mut words = table.strings("supports")?;
    for field in table.fields().filter(|field| field.key != "supports") {
        words.push((field.key.to_owned(), field.key_at.clone()));
        if field.is_table() {
            field.table()?.warn_of_unknown_keys(&["entrypoint"]);
        }
    }
    words
        .into_iter()
        .map(|word| require_known(word, Target::KNOWN, Code::ManifestTarget, "target").map(Target))
        .collect()
}
