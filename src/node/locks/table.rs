//! Sorts every setting of a tool, and every key of its lock, so that none is passed over in silence.

use serde_json::Value;

use super::Setup;
use super::tool_settings::has_word;
use crate::error::{Code, Error, Result};
use crate::node::yaml::{as_text, entries};

/// Each list is of words with spaces between them.
pub(super) struct Table {
    pub(super) tool: &'static str,
    /// Mochi does as the tool does, or has the tool do it.
    pub(super) honoured: &'static str,
    /// These shape a new lock, the tool's cache, its output or its other commands.
    pub(super) of_no_effect: &'static str,
    /// Mochi serves each only with one of these values, and hands over with any other.
    pub(super) served_with: &'static [(&'static str, &'static str)],
    /// All the values that the tool knows. Another gets a warning, and counts as unset.
    pub(super) choices: &'static [(&'static str, &'static str)],
    /// Checks that the tool makes at a frozen install, and that mochi says it has not made.
    pub(super) policies: &'static str,
}

fn word(value: &Value) -> String {
    as_text(value).unwrap_or_else(|| value.to_string())
}

fn is_off(value: &Value) -> bool {
    matches!(word(value).as_str(), "null" | "false" | "0" | "off" | "" | "[]" | "{}")
}

impl Table {
    /// The settings that can change what an install does.
    pub(super) fn significant(&self) -> impl Iterator<Item = &'static str> {
        let served = self.served_with.iter().map(|(key, _)| *key);
        self.honoured.split_whitespace().chain(self.policies.split_whitespace()).chain(served)
    }

    /// Takes out the values that the tool does not know, and returns a warning for each, and for each such key.
    pub(super) fn validate(&self, settings: &mut Value) -> Vec<String> {
        let tool = self.tool;
        let is_known = |key: &str| has_word(self.of_no_effect, key) || self.significant().any(|known| known == key);
        let unknown = entries(settings).filter(|(key, value)| !value.is_null() && !is_known(key));
        let mut warnings = Vec::from_iter(
            unknown.map(|(key, _)| format!("ignoring `{key}`, which mochi does not know as a setting of {tool}'s")),
        );
        for (key, choices) in self.choices {
            if let Some(value) =
                settings.get_mut(key).filter(|value| !value.is_null() && !has_word(choices, &word(value)))
            {
                let choices = choices.replace(' ', ", ");
                warnings.push(format!(
                    "ignoring {tool}'s `{key}`, which is `{}` and not one of {choices}",
                    word(&value.take())
                ));
            }
        }
        warnings
    }

    /// Says which of the policies that are turned on go unchecked, and what checks them.
    pub(super) fn unchecked_notice(&self, settings: &Value, check: &str) -> Option<String> {
        let on = Vec::from_iter(self.policies.split_whitespace().filter(|key| !is_off(&settings[key])));
        let (tool, names) = (self.tool, on.join("`, `"));
        (!on.is_empty()).then(|| format!("mochi does not apply {tool}'s `{names}`; {check}"))
    }

    pub(super) fn refuse_unserved(&self, settings: &Value) -> Result<()> {
        for (key, served) in self.served_with {
            let value = &settings[key];
            let is_served =
                value.is_null() || has_word(served, word(value).trim_start_matches("./").trim_end_matches('/'));
            if is_served || (served.is_empty() && is_off(value)) {
                continue;
            }
            // Anything but a word may hold a secret.
            let state = if value.is_object() { "set".into() } else { word(value) };
            let message = format!("{}'s `{key}` is {state}, which mochi does not serve", self.tool);
            let hint = format!("install with {} itself, or take the setting out", self.tool);
            return Err(Error::new(Code::NpmUnsupported, message).only_ours().hint(hint));
        }
        Ok(())
    }
}

/// Refuses a part of a lock that has a key which is not `known`, since that may change what is installed.
pub(super) fn refuse_unknown_keys(setup: &Setup, part: &Value, known: &str) -> Result<()> {
    match entries(part).find(|(key, _)| !has_word(known, key)) {
        None => Ok(()),
        Some((key, _)) => {
            let message = format!("{} has the key `{key}`, which this mochi does not know", setup.lock.path.display());
            Err(Error::new(Code::NpmUnsupported, message).only_ours().hint("upgrade mochi"))
        }
    }
}
