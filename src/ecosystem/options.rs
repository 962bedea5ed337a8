//! How an install was asked for. A checkout's state stores this, so its serialised form is a released format.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::basics::digest::Blake3;
use crate::eager::LinkMode;
use crate::fetch::Prefetch;
use crate::fetch::profile::ProfileName;
use crate::fs::protocol::Undo;

/// The flags of an install. `run`, `mount` and the `pkg` commands repeat those of the last one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Options {
    pub(crate) mode: Mode,
    pub(crate) frozen: bool,
    pub(crate) offline: bool,
    pub(crate) registry: Option<Url>,
    pub(crate) prefetch: Prefetch,
    pub(crate) profile: Option<ProfileName>,
    pub(crate) link_mode: Option<LinkMode>,
    pub(crate) choice: Choice,
    pub(crate) allow_other: bool,
    pub(crate) ignore_scripts: bool,
    pub(crate) allow_scripts: Vec<String>,
    pub(crate) omit: Vec<DependencyKind>,
    pub(crate) include: Vec<DependencyKind>,
    /// The flags that stand for the package manager's settings of the same names.
    #[serde(rename = "npm", skip_serializing_if = "ToolSettings::is_empty")]
    pub(crate) tool_settings: ToolSettings,
    /// The flags of `uv sync` that were given, by their names. A switch has no values.
    #[serde(rename = "uv", skip_serializing_if = "ToolSettings::is_empty")]
    pub(crate) uv_flags: ToolSettings,
    /// Whether the environment asked for a production install. The answer is kept, so that a production build after
    /// an ordinary install removes nothing.
    pub(crate) production: Option<bool>,
    /// A hash of the registries and credentials that the user's last install went by. Following accepts no others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) network_access: Option<Blake3>,
    /// Git has set this install off, on a branch that may be a stranger's. It runs no script, starts no package
    /// manager, fetches from no repository and writes no lock.
    #[serde(skip)]
    pub(crate) is_following: bool,
    /// The user has typed `mochi install`, and not a command that only needs the packages. Such an install undoes what
    /// a package manager has changed, and runs the project's own scripts as that tool's frozen install would.
    #[serde(skip)]
    pub(crate) is_explicit: bool,
    #[serde(skip)]
    pub(crate) undo: Undo,
    pub(crate) parallelism: Option<NonZeroUsize>,
}

impl Options {
    /// The options without those that hold for one install alone.
    pub(crate) fn as_stored(&self) -> Self {
        Self { is_explicit: false, is_following: false, undo: Undo::default(), ..self.clone() }
    }
}

/// Settings by their names, each with one value or several.
pub(crate) type ToolSettings = BTreeMap<String, Vec<String>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// Mount; install eagerly if that is refused, and leave to the project's tool what mochi cannot serve
    #[default]
    Auto,
    /// Mount, or fail
    Mount,
    /// Download everything and write real files
    Eager,
}

/// Which of the members' locked dependencies to install.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Choice {
    /// `feature`, for every member that has it, or `member/feature`.
    pub(crate) features: Vec<String>,
    pub(crate) no_default_features: bool,
    pub(crate) omit_dev: bool,
    pub(crate) omit_optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DependencyKind {
    Dev,
    Optional,
    Peer,
}
