//! The part of an npm install that a plan cannot express: private copies and scripts.

use std::collections::BTreeSet;

use super::ledger::{self, Ledger};
use super::{Context, Options};
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::npm::complete::Completer;
use crate::npm::plan::Omit;
use crate::npm::private::{Reasons, top_of};
use crate::npm::registry::Registries;
use crate::npm::{self, Lockfile, Manifest, Npmrc, Policy, Scripts};
use crate::plan::{Place, Plan, PlanBuilder, RelPath};

pub(super) struct Npm {
    pub(super) config: Npmrc,
    pub(super) policy: Policy,
    pub(super) omit: Omit,
    pub(super) scripts: Scripts,
    pub(super) sole_sources: Option<Vec<String>>,
    pub(super) reasons: Reasons,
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
        let scripts = npm::plan::add(builder, &lock, &mut registries, omit, &policy, &Ledger::load(project).left_out)?;
        Ok(Self {
            reasons: Reasons::new(root, &manifest, &lock, &scripts),
            config,
            policy,
            omit,
            scripts,
            sole_sources,
        })
    }

    pub(super) fn unplugged<'a>(&self, project: &ProjectDir, plan: &'a Plan) -> Result<Vec<&'a Place>> {
        Ok(self.reasons.unplugged(plan, &ledger::by_hand(project)?))
    }

    /// The top-level packages that an eager install must copy. One with scripts may write beside
    /// itself even if they are not run now.
    pub(super) fn private(&self, project: &ProjectDir, plan: &Plan) -> Result<BTreeSet<RelPath>> {
        let patches = self.reasons.patches(plan);
        let written = plan.places.iter().filter(|place| place.has_script || patches.contains_key(place.path.as_str()));
        let places = self.unplugged(project, plan)?.into_iter().chain(written);
        Ok(places.filter_map(|place| top_of(place.path.as_str()).parse().ok()).collect())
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
