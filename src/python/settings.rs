//! Reads the few of uv's settings that mochi has to know itself. uv applies all others when it is asked for the lock.
//!
//! They come from the environment, from the project's `uv.toml` or else its `[tool.uv]`, and from the user's and the
//! system's `uv.toml`, in that order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use uv_normalize::PackageName;
use uv_pep440::VersionSpecifiers;
use uv_pep508::MarkerTree;

use super::MANIFEST;
use crate::basics::{environment, text};
use crate::error::{Code, Error, Result};

/// What mochi reads of a `pyproject.toml`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Manifest {
    pub(super) project: Option<ProjectTable>,
    pub(super) tool: Tools,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct ProjectTable {
    pub(super) name: Option<PackageName>,
    pub(super) requires_python: Option<VersionSpecifiers>,
    dependencies: Option<serde::de::IgnoredAny>,
    /// The fields that only running the project's build backend can tell.
    dynamic: Vec<String>,
}

impl Manifest {
    /// Whether the project's dependencies may have changed though its manifest has not, as when its build backend reads
    /// them from another file.
    pub(super) fn has_dynamic_dependencies(&self) -> bool {
        match &self.project {
            Some(project) => {
                (self.tool.poetry.is_some() && project.dependencies.is_none())
                    || project.dynamic.iter().any(|field| field.ends_with("dependencies"))
            }
            // The root of a workspace need be no project at all.
            None => self.tool.uv.workspace.members.is_empty(),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Tools {
    pub(super) uv: UvTable,
    poetry: Option<serde::de::IgnoredAny>,
}

/// A `uv.toml`, or the `[tool.uv]` of a manifest.
#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct UvTable {
    pub(super) index: Vec<Index>,
    pub(super) index_url: Option<String>,
    pub(super) extra_index_url: Vec<String>,
    compile_bytecode: Option<bool>,
    no_binary: Option<bool>,
    no_binary_package: Vec<PackageName>,
    pub(super) workspace: Workspace,
    /// Where dependencies come from. Each has one table, or a list of those.
    pub(super) sources: BTreeMap<String, toml::Value>,
    /// The platforms that the lock is for: one marker, or a list of those.
    environments: Option<toml::Value>,
}

#[derive(Clone, Deserialize)]
pub(super) struct Index {
    pub(super) name: Option<String>,
    pub(super) url: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct Workspace {
    pub(super) members: Vec<String>,
    pub(super) exclude: Vec<String>,
}

/// The items of a list, or else the value itself.
pub(super) fn one_or_many(value: &toml::Value) -> &[toml::Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Parses TOML that came from `path`, with the line of any fault in the error.
pub(super) fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let (line, cause) =
            text::unseen_cause(text, offset).unwrap_or((text::position(text, offset).0, error.message()));
        Error::new(Code::PythonUnreadable, format!("{}:{line}: {}", path.display(), cause.trim()))
            .hint("mend the file, or have the tool that wrote it write it again")
    })
}

/// Reads a TOML file. One that does not exist has nothing set.
pub(super) fn read<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    text::read_toml(path)?.map_or_else(|| Ok(T::default()), |text| parse(path, &text))
}

/// Whether one of uv's variables is set to a word for yes.
pub(super) fn is_on(variable: &str) -> bool {
    environment::text(variable)
        .is_some_and(|value| ["1", "true", "yes", "on", "y", "t"].contains(&&*value.to_lowercase()))
}

/// The folder that an XDG variable names, or else this one in the user's home.
pub(super) fn user_folder(variable: &str, in_home: &str) -> Option<PathBuf> {
    let named = environment::get(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    named.or_else(|| Some(Path::new(&environment::get("HOME")?).join(in_home)))
}

pub(super) struct Settings {
    pub(super) manifest: Manifest,
    /// The tables that apply, the one that goes first first.
    pub(super) tables: Vec<UvTable>,
    /// The files that those may come from, whether or not they exist.
    pub(super) files: Vec<PathBuf>,
}

impl Settings {
    pub(super) fn load(root: &Path) -> Result<Self> {
        let manifest: Manifest = read(&root.join(MANIFEST))?;
        let mut files = Vec::new();
        let mut tables = Vec::new();
        if let Some(only) = environment::get("UV_CONFIG_FILE") {
            files.push(root.join(only));
            // Packages name their indexes, so those of the project count whatever the settings are.
            tables.push(UvTable { index: manifest.tool.uv.index.clone(), ..UvTable::default() });
        } else if !is_on("UV_NO_CONFIG") {
            files.push(root.join("uv.toml"));
            files.extend(user_folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("uv/uv.toml")));
            files.push("/etc/uv/uv.toml".into());
            tables.push(manifest.tool.uv.clone());
        }
        for (position, file) in files.iter().enumerate() {
            // The first file goes before the manifest.
            tables.insert(if position == 0 { 0 } else { tables.len() }, read(file)?);
        }
        Ok(Self { manifest, tables, files })
    }

    pub(super) fn project_name(&self) -> Option<&PackageName> {
        self.manifest.project.as_ref()?.name.as_ref()
    }

    pub(super) fn asks_for_bytecode(&self) -> bool {
        const VARIABLE: &str = "UV_COMPILE_BYTECODE";
        if environment::get(VARIABLE).is_some() {
            return is_on(VARIABLE);
        }
        self.tables.iter().find_map(|table| table.compile_bytecode) == Some(true)
    }

    /// Whether a package has to be built from its source even if it has a wheel.
    pub(super) fn forbids_wheel_of(&self, name: &PackageName) -> bool {
        let listed = environment::text("UV_NO_BINARY_PACKAGE").unwrap_or_default();
        is_on("UV_NO_BINARY")
            || self.tables.iter().find_map(|table| table.no_binary) == Some(true)
            || self.tables.iter().any(|table| table.no_binary_package.contains(name))
            || listed.split_whitespace().any(|word| word.parse().as_ref() == Ok(name))
    }

    /// The platforms that a `uv.lock` is limited to. uv's export leaves these out.
    pub(super) fn environments(&self) -> Vec<MarkerTree> {
        let values = self.manifest.tool.uv.environments.iter().flat_map(one_or_many);
        values.filter_map(|value| value.as_str()?.parse().ok()).collect()
    }
}
