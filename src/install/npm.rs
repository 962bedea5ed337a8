//! The part of an npm install that a plan cannot express: private copies and scripts.

use std::collections::BTreeMap;

use super::ledger::{self, Copy, Ledger};
use super::{Context, Installer, Options};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::eager::{Eager, Scrutiny};
use crate::error::{Code, Error, Result};
use crate::npm::complete::Completer;
use crate::npm::plan::Omit;
use crate::npm::private::Reasons;
use crate::npm::registry::Registries;
use crate::npm::{self, Lockfile, Manifest, Npmrc, Policy, Scripts};
use crate::plan::{Plan, PlanBuilder, RelPath};

/// Top-level packages, each with a hash of its patches if it has any.
pub(super) type Unplugged = BTreeMap<RelPath, Option<Blake3>>;

pub(super) struct Npm {
    pub(super) config: Npmrc,
    pub(super) policy: Policy,
    pub(super) omit: Omit,
    pub(super) scripts: Scripts,
    pub(super) sole_sources: Option<Vec<String>>,
    reasons: Reasons,
}

impl Npm {
    /// Adds the lock's packages to the plan.
    pub(super) fn load(
        context: &Context,
        project: &ProjectDir,
        options: &Options,
        mut lock: Lockfile,
        builder: &mut PlanBuilder,
    ) -> Result<Self> {
        let root = project.root();
        let (config, manifest) = (Npmrc::load(root)?, Manifest::load(root)?);
        lock.check_manifests(root, &manifest)?;
        let policy = Policy::new(&manifest, &config, &options.allow_scripts, options.ignore_scripts);
        let omit = Omit::new(&options.omit, &options.include, &config, options.is_production());
        let mut registries = Registries::new(&config, &context.home, options.registry.clone(), options.offline);
        let materialize = |plan: Plan| {
            let ids = Vec::from_iter(plan.ids());
            context.materialize(&plan.into(), context.settings_for(options), &ids, &|_, _, _| ()).map(drop)
        };
        let completer = Completer {
            project,
            home: &context.home,
            store: &context.store,
            offline: options.offline,
            omit,
            policy: &policy,
            download: &|urls| context.download(urls),
            materialize: &materialize,
        };
        let sole_sources = lock.sole_sources();
        completer.complete(&mut lock, &mut registries)?;
        let scripts = npm::plan::add(builder, &lock, &mut registries, omit, &policy)?;
        Ok(Self {
            reasons: Reasons::new(root, &manifest, &lock, &scripts),
            config,
            policy,
            omit,
            scripts,
            sole_sources,
        })
    }

    pub(super) fn unplugged(&self, context: &Context, project: &ProjectDir, plan: &Plan) -> Result<Unplugged> {
        Ok(self.reasons.choose(plan, &ledger::by_hand(project)?, &context.store.prefer_unplugged()))
    }

    /// Which scripts nobody has allowed or denied, and how to.
    fn unreviewed(&self) -> Option<(String, String)> {
        let specs = Vec::from_iter(self.scripts.unreviewed.iter().map(String::as_str));
        let cure =
            format!("allow them in package.json's `allowScripts`, or with `--allow-scripts {}`", specs.join(","));
        (!specs.is_empty()).then(|| (specs.join(", "), cure))
    }

    pub(super) fn refuse_unreviewed(&self) -> Result<()> {
        self.unreviewed().filter(|_| self.policy.is_strict).map_or(Ok(()), |(specs, cure)| {
            let message = format!("`strict-allow-scripts` is set, and these have install scripts: {specs}");
            Err(Error::new(Code::NpmScriptUnreviewed, message).hint(cure))
        })
    }

    pub(super) fn mention_unreviewed(&self) {
        if let Some((specs, cure)) = self.unreviewed() {
            tracing::info!("skipped the install scripts of {specs}; {cure}");
        }
    }
}

impl Installer<'_> {
    /// Makes the private copies match the plan, once the folders above them are in order.
    /// Returns whether that changed anything.
    pub(super) fn unplug(&self) -> Result<bool> {
        if self.unplugged.is_empty() {
            return Ok(false);
        }
        let mut ledger = Ledger::load(self.project);
        let eager =
            Eager::new(self.project, &self.context.fetcher(&self.plan, self.settings.clone())?, Scrutiny::Stat)?;
        let signature = |path: &RelPath| {
            Some(Blake3::of(
                &[eager.signature(path)?.0, self.unplugged.get(path)?.map_or([0; 32], |hash| hash.0)].concat(),
            ))
        };
        ledger.retire(self.project, |path, copy| {
            let folder = self.project.root().join(path.as_str());
            // A failed script gets a fresh copy, unless someone has been at work on this one.
            let is_usable = || !copy.is_broken || (!copy.is_new && copy.is_edited(&folder));
            let is_there = ledger::is_real_folder(self.project, path);
            signature(path) == Some(copy.signature) && (copy.is_dropped || (is_there && is_usable()))
        })?;
        let new: Vec<_> = self.unplugged.keys().filter(|path| !ledger.copies.contains_key(*path)).cloned().collect();
        self.context.runtime()?.block_on(eager.copy(&new))?;
        for (path, signature) in new.iter().filter_map(|path| Some((path, signature(path)?))) {
            tracing::debug!("unplugged {path}");
            let baseline = ledger::fingerprint(&self.project.root().join(path.as_str()));
            ledger.copies.insert(
                path.clone(),
                Copy { signature, baseline, is_new: true, built: None, is_broken: false, is_dropped: false },
            );
        }
        ledger.is_unfinished |= !new.is_empty();
        ledger.save(self.project)?;
        Ok(!new.is_empty())
    }
}
