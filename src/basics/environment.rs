//! Reads the environment variables that say how to reach a registry.
//!
//! A daemon outlives the shell that started it, and *adopts* the variables of each later install. It keeps them here,
//! since changing a process's own variables is unsound once it has threads.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

static ADOPTED: RwLock<Option<Variables>> = RwLock::new(None);

/// The variables that a file of settings has referred to while they were unset.
static REFERRED_TO: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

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

/// Notes that a file of settings refers to a variable which is unset, and gives no value to use in its place.
pub(crate) fn note_missing(name: &str) {
    REFERRED_TO.lock().insert(name.into());
}

/// The variables that the settings refer to, and that are still unset. A daemon that a service manager has started
/// lacks all that the user's shell sets.
pub(crate) fn missing() -> Vec<String> {
    REFERRED_TO.lock().iter().filter(|name| get(name).is_none()).cloned().collect()
}

/// Takes each of the [`missing`] variables that `source` has. Returns whether it had any.
#[cfg(target_os = "linux")]
pub(crate) fn supplement(source: impl Fn(&str) -> Option<OsString>) -> bool {
    let found =
        Vec::from_iter(missing().into_iter().filter_map(|name| source(&name).map(|value| (name.into(), value))));
    if found.is_empty() {
        return false;
    }
    adopt(Variables([all(), found].concat()));
    true
}

/// A variable's value, if it is set and is Unicode.
pub(crate) fn text(name: impl AsRef<OsStr>) -> Option<String> {
    get(name)?.into_string().ok()
}
