//! Sorts every setting of a tool, and every key of its lock, so that none is passed over in silence.
//!
//! Each format but npm's has a [`Table`] of its tool's settings. A setting that is not in it gets a warning. A
//! setting that mochi cannot serve, or a key of the lock that it does not know, gets an error that is *delegable*:
//! the tool itself would accept the project, so the install can be handed over to it.

use serde_json::Value;

use super::Setup;
use super::tool_settings::has_word;
use crate::error::{Code, Error, Result};
use crate::node::yaml::{as_text, entries};

/// A tool's settings, sorted by how mochi treats them. Each list is of words with spaces between them.
pub(super) struct Table {
    /// The tool's name in messages.
    pub(super) tool: &'static str,
    /// The settings for which mochi does as the tool does, or has the tool do it.
    pub(super) honoured: &'static str,
    /// The settings that only shape a new lock, the tool's cache, its output or its other commands.
    pub(super) of_no_effect: &'static str,
    /// The settings that mochi serves only with one of the listed values, or only switched off if none is listed.
    /// With any other value it hands the install over.
    pub(super) served_with: &'static [(&'static str, &'static str)],
    /// Settings with all the values that the tool knows for them. Any other value gets a warning, and counts as unset.
    pub(super) choices: &'static [(&'static str, &'static str)],
    /// The settings for checks that the tool makes at a frozen install, and that mochi says it has not made.
    pub(super) policies: &'static str,
}

/// A setting's value as text: a string without its quotes, and anything else as JSON.
fn as_word(value: &Value) -> String {
    as_text(value).unwrap_or_else(|| value.to_string())
}

fn is_off(value: &Value) -> bool {
    matches!(as_word(value).as_str(), "null" | "false" | "0" | "off" | "" | "[]" | "{}")
}

impl Table {
    /// The names of the settings that can change what an install does.
    pub(super) fn significant(&self) -> impl Iterator<Item = &'static str> {
        let served = self.served_with.iter().map(|(key, _)| *key);
        self.honoured.split_whitespace().chain(self.policies.split_whitespace()).chain(served)
    }

    /// Unsets each setting whose value the tool does not know. Returns a warning for each of those, and for each
    /// setting that is not in the table.
    pub(super) fn validate(&self, settings: &mut Value) -> Vec<String> {
        let tool = self.tool;
        let is_known = |key: &str| has_word(self.of_no_effect, key) || self.significant().any(|known| known == key);
        let mut warnings = Vec::new();
        for (key, value) in entries(settings) {
            if !value.is_null() && !is_known(key) {
                warnings.push(format!("ignoring `{key}`, which mochi does not know as a setting of {tool}'s"));
            }
        }
        for (key, choices) in self.choices {
            if let Some(value) = settings.get_mut(key)
                && !value.is_null()
                && !has_word(choices, &as_word(value))
            {
                let unknown = as_word(&value.take());
                let choices = choices.replace(' ', ", ");
                warnings.push(format!("ignoring {tool}'s `{key}`, which is `{unknown}` and not one of {choices}"));
            }
        }
        warnings
    }

    /// The notice that names the policies which are turned on, and which mochi does not apply. It ends with
    /// `how_to_check`. Returns `None` if no policy is on.
    pub(super) fn unchecked_notice(&self, settings: &Value, how_to_check: &str) -> Option<String> {
        let enabled = Vec::from_iter(self.policies.split_whitespace().filter(|key| !is_off(&settings[key])));
        if enabled.is_empty() {
            return None;
        }
        Some(format!("mochi does not apply {}'s `{}`; {how_to_check}", self.tool, enabled.join("`, `")))
    }

    /// Refuses the first setting of `served_with` that has a value which mochi does not serve.
    pub(super) fn refuse_unserved(&self, settings: &Value) -> Result<()> {
        for (key, served) in self.served_with {
            let value = &settings[key];
            let is_supported =
                value.is_null() || has_word(served, as_word(value).trim_start_matches("./").trim_end_matches('/'));
            if is_supported || (served.is_empty() && is_off(value)) {
                continue;
            }
            // An object is not shown, since it may hold a secret.
            let state = if value.is_object() { "set".into() } else { as_word(value) };
            let message = format!("{}'s `{key}` is {state}, which mochi does not serve", self.tool);
            let hint = format!("install with {} itself, or take the setting out", self.tool);
            return Err(Error::new(Code::NodeUnsupported, message).delegable().hint(hint));
        }
        Ok(())
    }
}

/// Refuses a part of a lock that has a key which is not `known`, since that may change what is installed.
pub(super) fn refuse_unknown_keys(setup: &Setup, part: &Value, known: &str) -> Result<()> {
    if let Some((key, _)) = entries(part).find(|(key, _)| !has_word(known, key)) {
        let message = format!("{} has the key `{key}`, which this mochi does not know", setup.lock.path.display());
        return Err(Error::new(Code::NodeUnsupported, message).delegable().hint("upgrade mochi"));
    }
    Ok(())
}
