//! Whose install scripts may run, by the rule of npm's `allowScripts`.

use super::entry::{Edge, Entry, Packing};
use super::folder;
use super::locks::Setup;
use super::origin::{Origin, split_git, split_spec};
use super::spec::is_source;

/// What a tool's own settings say of dependencies' scripts.
#[derive(Default, serde::Serialize)]
pub(crate) struct ScriptRules {
    /// Specs, each allowed or denied.
    pub(super) rules: Vec<(String, bool)>,
    /// A bare name also means a repository, URL or folder that has that name.
    pub(super) names_cover_any_source: bool,
    /// The project has turned off all that it does not name, and needs no word about them.
    pub(super) denies_the_rest: bool,
}

pub(crate) struct Policy {
    /// Specs, each allowed or denied. A denial wins.
    rules: Vec<(String, bool)>,
    /// Of those, the bare names that count whatever a package's source.
    loose_rules: Vec<(String, bool)>,
    allows_all: bool,
    denies_the_rest: bool,
    pub(crate) ignores_all: bool,
    pub(crate) is_strict: bool,
    /// All its rules come from the settings of the project's tool, which can so apply them itself.
    pub(super) is_the_tools_own: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Approval {
    Allowed,
    Denied,
    Unreviewed,
}

impl Policy {
    /// `allowed` and `ignore` are our flags.
    pub(crate) fn new(Setup { manifest, config, script_rules, .. }: &Setup, allowed: &[String], ignore: bool) -> Self {
        let listed = manifest.0["allowScripts"].as_object().into_iter().flatten();
        let mut rules: Vec<_> = listed.filter_map(|(spec, value)| Some((spec.clone(), value.as_bool()?))).collect();
        if rules.is_empty() {
            rules.extend(config.words("allow-scripts").map(|spec| (spec.to_owned(), true)));
        }
        rules.extend(allowed.iter().map(|spec| (spec.trim().to_owned(), true)));
        let ignores_all = ignore || config.is_on("ignore-scripts");
        let is_the_tools_own = rules.is_empty() && !ignores_all;
        // A tool may have the name before a source's address.
        let plain = |spec: &str| Some(split_spec(spec).1).filter(|rest| is_source(rest)).unwrap_or(spec).to_owned();
        rules.extend(script_rules.rules.iter().map(|(spec, allows)| (plain(spec), *allows)));
        rules.retain(|(spec, _)| {
            let is_usable = is_source(spec) || exact_versions(split_spec(spec).1).is_some();
            if !is_usable {
                tracing::warn!("ignoring the script rule `{spec}`: give a bare name, or exact versions joined by `||`");
            }
            is_usable
        });
        Self {
            rules,
            loose_rules: if script_rules.names_cover_any_source { script_rules.rules.clone() } else { Vec::new() },
            allows_all: config.is_on("dangerously-allow-all-scripts"),
            denies_the_rest: script_rules.denies_the_rest,
            ignores_all,
            is_the_tools_own,
            is_strict: config.is_on("strict-allow-scripts"),
        }
    }

    /// The registries' packages that may run scripts, as a tool's `rebuild` takes them. `None` for all.
    pub(crate) fn allowed_names(&self) -> Option<Vec<String>> {
        let is_denied =
            |spec: &str| self.rules.iter().any(|(other, allows)| !allows && split_spec(other).0 == split_spec(spec).0);
        let allowed = self.rules.iter().map(|(spec, _)| spec).filter(|spec| !is_source(spec) && !is_denied(spec));
        (!self.allows_all).then(|| allowed.cloned().collect())
    }

    pub(super) fn leaves_any_unreviewed(&self) -> bool {
        !self.ignores_all && !self.allows_all && !self.denies_the_rest
    }

    pub(super) fn allows_any(&self) -> bool {
        !self.ignores_all && (self.allows_all || self.rules.iter().any(|(_, allows)| *allows))
    }

    pub(super) fn approval(&self, identity: &Identity<'_>) -> Approval {
        let says = |answer: bool| {
            let is_named = |name: &str| matches!(identity, Identity::Source { name: Some(own), .. } if *own == name);
            self.rules.iter().any(|(spec, allows)| *allows == answer && identity.is(spec, !answer))
                || self.loose_rules.iter().any(|(name, allows)| *allows == answer && is_named(name))
        };
        match () {
            () if self.ignores_all => Approval::Denied,
            () if self.allows_all => Approval::Allowed,
            () if says(false) => Approval::Denied,
            () if says(true) => Approval::Allowed,
            () if self.denies_the_rest => Approval::Denied,
            () => Approval::Unreviewed,
        }
    }
}

/// Empty for any version. `None` for a range or a tag, which would allow code nobody has seen.
fn exact_versions(text: &str) -> Option<Vec<semver::Version>> {
    match text {
        "" | "*" => Some(Vec::new()),
        _ => text.split("||").map(|version| version.trim().parse().ok()).collect(),
    }
}

/// What a package is, by what its dependents asked for. The name in its own manifest is not used,
/// since any archive can claim any name.
pub(super) enum Identity<'a> {
    /// The version is not known from a URL of a registry's own shape.
    Registry {
        name: String,
        version: Option<String>,
    },
    Source {
        resolved: &'a str,
        name: Option<&'a str>,
    },
}

impl<'a> Identity<'a> {
    pub(super) fn of(entry: &'a Entry, dependents: &[(usize, &'a Edge)]) -> Self {
        let specs = || dependents.iter().map(|(_, edge)| edge.spec.as_str());
        let alias = specs().find_map(|spec| spec.strip_prefix("npm:"));
        let name = alias.map_or(folder::alias(&entry.folder), |alias| split_spec(alias).0);
        let asked = specs().find(|spec| is_source(spec));
        match entry.origin() {
            Origin::Registry if asked.is_none() && entry.name.as_deref().is_none_or(|own| own == name) => {
                Self::Registry { name: name.into(), version: entry.version.clone() }
            }
            Origin::Url(url) if asked.is_none() && entry.packing != Packing::Prepared => {
                match super::registry::tarball_of(&url) {
                    Some((name, version)) => Self::Registry { name, version: Some(version) },
                    None => Self::Registry { name: name.into(), version: None },
                }
            }
            _ => Self::Source {
                resolved: entry.resolved.as_deref().or(asked).unwrap_or_default(),
                name: entry.name.as_deref(),
            },
        }
    }

    fn is(&self, spec: &str, if_unsure: bool) -> bool {
        match *self {
            Self::Registry { ref name, ref version } => {
                let ((named, versions), own) = (split_spec(spec), version.as_ref().and_then(|it| it.parse().ok()));
                let has_it = |list: Vec<_>| list.is_empty() || own.map_or(if_unsure, |own| list.contains(&own));
                named == name && exact_versions(versions).is_some_and(has_it)
            }
            Self::Source { resolved, .. } if matches!(Origin::of(resolved), Origin::Git(_)) => {
                let ((repository, commit), (wanted, prefix)) = (split_git(resolved), split_git(spec));
                is_source(spec) && repository == wanted && commit.starts_with(prefix)
            }
            Self::Source { resolved, .. } => spec.replacen("file:./", "file:", 1) == resolved,
        }
    }

    /// The rule that would allow it.
    pub(super) fn spec(&self) -> String {
        match *self {
            Self::Registry { ref name, .. } => name.clone(),
            Self::Source { resolved, .. } => crate::registry::address::without_password(resolved),
        }
    }
}
