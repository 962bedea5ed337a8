//! What an install's options mean to a Node project.

use crate::ecosystem::Options;
use crate::node::locks::Setup;
use crate::node::{Omit, Policy};

impl Options {
    pub(in crate::node) fn is_production(&self) -> bool {
        self.production.unwrap_or_else(|| std::env::var_os("NODE_ENV").is_some_and(|value| value == "production"))
    }

    pub(super) fn policy(&self, setup: &Setup) -> Policy {
        Policy::new(&setup.manifest, &setup.config, &setup.script_rules, &self.allow_scripts, self.ignore_scripts)
    }

    /// The variable that tells the tool of `--registry`. A flag would show its password to other users.
    pub(crate) fn registry_variable(&self, setup: &Setup) -> Option<(&'static str, &str)> {
        Some((setup.lock.format.registry_variable(setup), self.registry.as_ref()?.as_str()))
    }

    pub(super) fn omitted(&self, setup: &Setup) -> Omit {
        let is_production = self.is_production() && setup.lock.format.obeys_node_env(setup);
        Omit::new(&self.omit, &self.include, &setup.config, is_production)
    }
}
