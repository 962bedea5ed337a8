//! The variables that say how to reach a registry.
//!
//! A daemon outlives the shell that started it, and takes on those of each later install. It keeps
//! them here, since changing a process's own variables is unsound once it has threads.

use std::ffi::{OsStr, OsString};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

static ADOPTED: RwLock<Option<Variables>> = RwLock::new(None);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Variables(pub(crate) Vec<(OsString, OsString)>);

/// The values may be tokens.
impl std::fmt::Debug for Variables {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Variables")
    }
}

#[cfg(target_os = "linux")]
pub(crate) fn adopt(variables: Variables) {
    *ADOPTED.write() = Some(variables);
}

/// `None` while this process goes by its own.
pub(crate) fn adopted() -> Option<Variables> {
    ADOPTED.read().clone()
}

pub(crate) fn all() -> Vec<(OsString, OsString)> {
    adopted().map_or_else(|| std::env::vars_os().collect(), |variables| variables.0)
}

pub(crate) fn get(name: impl AsRef<OsStr>) -> Option<OsString> {
    match &*ADOPTED.read() {
        Some(Variables(all)) => all.iter().rfind(|(other, _)| other == name.as_ref()).map(|(_, value)| value.clone()),
        None => std::env::var_os(name),
    }
}

pub(crate) fn text(name: impl AsRef<OsStr>) -> Option<String> {
    get(name)?.into_string().ok()
}
