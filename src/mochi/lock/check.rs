//! Finds, without the network, a lock that was edited or merged into something no solve would give.

use std::collections::BTreeSet;

use super::{LOCKFILE, Lock, Source};
use crate::error::{Code, Error, Result};
use crate::mochi::Workspace;
use crate::mochi::plan::edge;

impl Lock {
    pub(crate) fn check_against(&self, workspace: &Workspace) -> Result<()> {
        let differs = |why: String| {
            Error::new(Code::LockDiffers, format!("a new solve would differ from {LOCKFILE}"))
                .detail(why)
                .hint("run `mochi pkg lock --refresh`, and review the change")
        };
        let mut stack = Vec::new();
        for member in workspace.members() {
            for (name, dependency) in
                member.declared().filter(|(name, _)| workspace.locals.get(name).is_none_or(|local| !local.is_member))
            {
                let fits = |position: &usize| {
                    dependency.range.as_ref().is_none_or(|range| range.matches(&self.packages[*position].version))
                };
                stack.push(
                    edge(self, member, name)
                        .filter(fits)
                        .ok_or_else(|| differs(format!("no locked `{name}` satisfies `{}`", member.package.name)))?,
                );
            }
        }
        let mut reached = BTreeSet::new();
        while let Some(position) = stack.pop() {
            if reached.insert(position) {
                stack.extend(
                    self.packages[position]
                        .dependencies
                        .iter()
                        .filter_map(|(name, version)| self.position(name, version)),
                );
            }
        }
        match self
            .packages
            .iter()
            .enumerate()
            .find(|(position, package)| package.source != Source::Workspace && !reached.contains(position))
        {
            Some((_, package)) => {
                Err(differs(format!("nothing needs the locked `{}` {}", package.name, package.version)))
            }
            None => Ok(()),
        }
    }
}
