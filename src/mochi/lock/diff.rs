//! Tells the user what a new lock changed.

use super::{Lock, Locked, Source};
use crate::basics::text::count;

impl Lock {
    /// Logs each dependency that was added, removed or updated since `old`. Without an old lock it logs only a count.
    pub(crate) fn report_changes(&self, old: Option<&Self>) {
        let is_dependency = |package: &&Locked| package.source != Source::Workspace;
        let Some(old) = old else {
            tracing::info!("locked {}", count(self.packages.iter().filter(is_dependency).count(), "package"));
            return;
        };
        let names: std::collections::BTreeSet<_> =
            old.packages.iter().chain(&self.packages).filter(is_dependency).map(|package| &package.name).collect();
        for name in names {
            let labels = |lock: &Self| lock.named(name).iter().map(Locked::label).collect::<Vec<_>>().join(", ");
            let before = labels(old);
            let after = labels(self);
            if before.is_empty() {
                tracing::info!("added {name} {after}");
            } else if after.is_empty() {
                tracing::info!("removed {name} {before}");
            } else if before != after {
                tracing::info!("updated {name} {before} -> {after}");
            }
        }
    }
}

impl Locked {
    /// The version, and where it comes from unless that is the default registry.
    pub(crate) fn label(&self) -> String {
        match &self.source {
            Source::Registry(None) => self.version.to_string(),
            Source::Git { commit, .. } => format!("{} (git {:.10})", self.version, commit.to_string()),
            source => format!("{} ({source})", self.version),
        }
    }
}
