//! Detects, without the network, a lock that was edited or merged into something that no solve would give.

use std::collections::BTreeSet;

use super::{LOCKFILE, Lock, Source};
use crate::error::{Code, Error, Result};
use crate::mochi::Workspace;
use crate::mochi::plan::locked_dependency;

impl Lock {
    /// Fails if a member's dependency has no locked version in its range, or if nothing needs some locked package.
    pub(crate) fn check_against(&self, workspace: &Workspace) -> Result<()> {
        let differs = |why: String| {
            Error::new(Code::LockDiffers, format!("a new solve would differ from {LOCKFILE}"))
                .detail(why)
                .hint("run `mochi pkg lock --refresh`, and review the change")
        };
        let mut stack = Vec::new();
        for member in workspace.members() {
            for (name, dependency) in member.declared() {
                if workspace.locals.get(name).is_some_and(|local| local.is_member) {
                    continue;
                }
                let fits = |position: &usize| {
                    dependency.range.as_ref().is_none_or(|range| range.matches(&self.packages[*position].version))
                };
                let Some(position) = locked_dependency(self, member, name).filter(fits) else {
                    return Err(differs(format!("no locked `{name}` satisfies `{}`", member.package.name)));
                };
                stack.push(position);
            }
        }
        let mut reached = BTreeSet::new();
        while let Some(position) = stack.pop() {
            if reached.insert(position) {
                let dependencies = &self.packages[position].dependencies;
                stack.extend(dependencies.iter().filter_map(|(name, version)| self.position(name, version)));
            }
        }
        for (position, package) in self.packages.iter().enumerate() {
            if package.source != Source::Workspace && !reached.contains(&position) {
                return Err(differs(format!("nothing needs the locked `{}` {}", package.name, package.version)));
            }
        }
        Ok(())
    }
}
