//! Asks a Python what it is: the values of its markers, and the platform that its wheel tags follow from.

use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};
use uv_pep440::VersionSpecifiers;
use uv_pep508::MarkerEnvironment;
use uv_platform_tags::{Platform, Tags};

use super::uv::{NO_INTERPRETER_HINT, output};
use crate::error::{Code, Error, Result};

/// What `query.py` prints.
#[derive(Serialize, Deserialize)]
pub(super) struct Interpreter {
    pub(super) markers: MarkerEnvironment,
    pub(super) platform: Platform,
    /// The major and minor version of the language.
    pub(super) version: (u8, u8),
    implementation_version: (u8, u8),
    is_free_threaded: bool,
}

impl Interpreter {
    pub(super) fn ask(program: &Path) -> Result<Self> {
        let mut command = Command::new(program);
        // These flags keep out all of the user's and the project's modules.
        command.args(["-I", "-S", "-B", "-c", include_str!("query.py")]).env("SYSTEM_VERSION_COMPAT", "0");
        let answer = output(&mut command).map_err(|error| {
            error
                .context(format!("{} does not run", program.display()))
                .code(Code::PythonNoInterpreter)
                .hint(NO_INTERPRETER_HINT)
        })?;
        serde_json::from_str(&answer).map_err(unknown_platform)
    }

    /// A release candidate counts as its release, as it does for installers.
    pub(super) fn satisfies(&self, required: &VersionSpecifiers) -> bool {
        required.contains(&self.markers.python_full_version().version.only_release())
    }

    /// The tags of the wheels that it can run, with their order of preference.
    pub(super) fn tags(&self) -> Result<Tags> {
        let Self { markers, platform, version, implementation_version, is_free_threaded } = self;
        let name = markers.implementation_name();
        let (takes_manylinux, is_cross) = (true, false);
        Tags::from_env(platform, *version, name, *implementation_version, takes_manylinux, *is_free_threaded, is_cross)
            .map_err(unknown_platform)
    }
}

impl std::fmt::Display for Interpreter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { markers, platform, .. } = self;
        let (name, version) = (markers.platform_python_implementation(), markers.python_full_version());
        write!(f, "{name} {version} on {} {}", platform.os(), platform.arch())
    }
}

fn unknown_platform(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::PythonUnsupported, format!("mochi does not know which wheels this Python takes: {cause}"))
        .hint("install with uv")
        .delegable()
}
