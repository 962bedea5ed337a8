//! Reads the environment variables that say how to reach a registry.
//!
//! A daemon outlives the shell that started it, and *adopts* the variables of each later install. It keeps them here,
//! since changing a process's own variables is unsound once it has threads.

use std::ffi::{OsStr, OsString};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

static ADOPTED: RwLock<Option<Variables>> = RwLock::new(None);

/// Environment variables, each a name and a value.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Variables(pub(crate) Vec<(OsString, OsString)>);

/// Prints none of the variables, since their values may be tokens.
impl std::fmt::Debug for Variables {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Variables")
    }
}

/// Makes this module answer from `variables`, in place of the process's own.
#[cfg(target_os = "linux")]
pub(crate) fn adopt(variables: Variables) {
    *ADOPTED.write() = Some(variables);
}

/// The adopted variables, or `None` while this process goes by its own.
pub(crate) fn adopted() -> Option<Variables> {
    ADOPTED.read().clone()
}

pub(crate) fn all() -> Vec<(OsString, OsString)> {
    match adopted() {
        Some(Variables(all)) => all,
        None => std::env::vars_os().collect(),
    }
}

pub(crate) fn get(name: impl AsRef<OsStr>) -> Option<OsString> {
    match &*ADOPTED.read() {
        Some(Variables(all)) => all.iter().rfind(|(other, _)| other == name.as_ref()).map(|(_, value)| value.clone()),
        None => std::env::var_os(name),
    }
}

/// A variable's value, if it is set and is Unicode.
pub(crate) fn text(name: impl AsRef<OsStr>) -> Option<String> {
    get(name)?.into_string().ok()
}
