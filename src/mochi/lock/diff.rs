//! Tells the user what a new lock changed.

use super::{Lock, Locked, Source};
use crate::basics::text::count;

impl Lock {
    pub(crate) fn report_changes(&self, old: Option<&Self>) {
        let is_dependency = |package: &&Locked| package.source != Source::Workspace;
        let Some(old) = old else {
            return tracing::info!("locked {}", count(self.packages.iter().filter(is_dependency).count(), "package"));
        };
        let names: std::collections::BTreeSet<_> =
            old.packages.iter().chain(&self.packages).filter(is_dependency).map(|package| &package.name).collect();
        for name in names {
            let [before, after] =
                [old, self].map(|lock| lock.named(name).iter().map(Locked::label).collect::<Vec<_>>().join(", "));
            match (before.is_empty(), after.is_empty()) {
                (true, _) => tracing::info!("added {name} {after}"),
                (_, true) => tracing::info!("removed {name} {before}"),
                _ if before != after => tracing::info!("updated {name} {before} -> {after}"),
                _ => {}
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
