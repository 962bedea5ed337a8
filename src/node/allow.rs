//! Decides which dependencies may run their install scripts, by the rules of npm's `allowScripts`.
//!
//! A [`Policy`] gathers the rules from `package.json`, `.npmrc`, our flags and the settings of the project's tool.
//! They are matched against a package's [`Identity`], and the answer is an [`Approval`].

use super::entry::{Edge, Entry, Packing};
use super::origin::{Origin, split_git, split_spec};
use super::spec::is_source;
use super::{Manifest, Npmrc, folder};

/// What a tool's own settings say of dependencies' scripts.
#[derive(Default, serde::Serialize)]
pub(crate) struct ScriptRules {
    /// Each spec, with whether its scripts are allowed.
    pub(super) rules: Vec<(String, bool)>,
    /// A bare name also means a repository, URL or folder that has that name.
    pub(super) names_cover_any_source: bool,
    /// The project has turned off the scripts of all packages that it does not name, and needs no notice about them.
    pub(super) denies_the_rest: bool,
}

/// All the rules about dependencies' scripts that apply to one install.
pub(crate) struct Policy {
    /// Each spec, with whether its scripts are allowed. A denial beats an approval.
    rules: Vec<(String, bool)>,
    /// The tool's rules whose bare names count whatever a package's source is.
    loose_rules: Vec<(String, bool)>,
    allows_all: bool,
    denies_the_rest: bool,
    /// No script is run at all, as `ignore-scripts` asks.
    pub(crate) ignores_all: bool,
    /// An unreviewed script fails the install, as `strict-allow-scripts` asks.
    pub(crate) is_strict: bool,
    /// All the rules come from the settings of the project's tool, so that tool can apply them itself.
    pub(super) is_the_tools_own: bool,
}

/// Whether a package may run its install scripts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Approval {
    Allowed,
    Denied,
    /// No rule covers the package. Its scripts are skipped, and the user is told.
    Unreviewed,
}

impl Policy {
    /// Gathers the rules. `allowed` is our `--allow-scripts` flag, and `ignore` is `--ignore-scripts`.
    pub(crate) fn new(
        manifest: &Manifest,
        config: &Npmrc,
        script_rules: &ScriptRules,
        allowed: &[String],
        ignore: bool,
    ) -> Self {
        let listed = manifest.0["allowScripts"].as_object().into_iter().flatten();
        let mut rules: Vec<_> = listed.filter_map(|(spec, value)| Some((spec.clone(), value.as_bool()?))).collect();
        if rules.is_empty() {
            rules.extend(config.words("allow-scripts").map(|spec| (spec.to_owned(), true)));
        }
        rules.extend(allowed.iter().map(|spec| (spec.trim().to_owned(), true)));
        let ignores_all = ignore || config.is_on("ignore-scripts");
        let is_the_tools_own = rules.is_empty() && !ignores_all;
        rules.extend(script_rules.rules.iter().map(|(spec, allows)| (without_name(spec).to_owned(), *allows)));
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

    /// The registries' packages that may run scripts, in the form that a tool's `rebuild` takes. `None` means that
    /// all packages may.
    pub(crate) fn allowed_names(&self) -> Option<Vec<String>> {
        let is_denied =
            |spec: &str| self.rules.iter().any(|(other, allows)| !allows && split_spec(other).0 == split_spec(spec).0);
        let allowed = self.rules.iter().map(|(spec, _)| spec).filter(|spec| !is_source(spec) && !is_denied(spec));
        (!self.allows_all).then(|| allowed.cloned().collect())
    }

    /// Whether a package that no rule covers counts as unreviewed.
    pub(super) fn leaves_any_unreviewed(&self) -> bool {
        !self.ignores_all && !self.allows_all && !self.denies_the_rest
    }

    /// Whether any package at all may run scripts.
    pub(super) fn allows_any(&self) -> bool {
        !self.ignores_all && (self.allows_all || self.rules.iter().any(|(_, allows)| *allows))
    }

    pub(super) fn approval(&self, identity: &Identity<'_>) -> Approval {
        if self.ignores_all {
            Approval::Denied
        } else if self.allows_all {
            Approval::Allowed
        } else if self.has_rule(identity, Approval::Denied) {
            Approval::Denied
        } else if self.has_rule(identity, Approval::Allowed) {
            Approval::Allowed
        } else if self.denies_the_rest {
            Approval::Denied
        } else {
            Approval::Unreviewed
        }
    }

    /// Whether some rule covers the package and gives it this `answer`.
    fn has_rule(&self, identity: &Identity<'_>, answer: Approval) -> bool {
        let gives_answer = |allows: bool| answer == if allows { Approval::Allowed } else { Approval::Denied };
        let is_named = |name: &str| matches!(identity, Identity::Source { name: Some(own), .. } if *own == name);
        // A rule that lists versions covers a package of unknown version only if it is a denial.
        let covers_unknown_version = answer == Approval::Denied;
        self.rules.iter().any(|(spec, allows)| gives_answer(*allows) && identity.matches(spec, covers_unknown_version))
            || self.loose_rules.iter().any(|(name, allows)| gives_answer(*allows) && is_named(name))
    }
}

/// Reduces `name@source`, as a tool may write a rule, to the source's address. Any other spec is returned whole.
fn without_name(spec: &str) -> &str {
    let (_, rest) = split_spec(spec);
    if is_source(rest) { rest } else { spec }
}

/// Parses the versions of a rule, which are joined by `||`. An empty list stands for any version. A range or a tag
/// gives `None`, since it would allow code that nobody has seen.
fn exact_versions(text: &str) -> Option<Vec<semver::Version>> {
    match text {
        "" | "*" => Some(Vec::new()),
        _ => text.split("||").map(|version| version.trim().parse().ok()).collect(),
    }
}

/// What a package is, going by what its dependents asked for. The name in its own manifest is not used,
/// since any archive can claim any name.
pub(super) enum Identity<'a> {
    /// A registry's package. The version is `None` where the archive's URL does not have a registry's usual shape.
    Registry { name: String, version: Option<String> },
    /// A package from a repository, a URL or a path.
    Source { resolved: &'a str, name: Option<&'a str> },
}

impl<'a> Identity<'a> {
    pub(super) fn of(entry: &'a Entry, dependents: &[(usize, &'a Edge)]) -> Self {
        let specs = || dependents.iter().map(|(_, edge)| edge.spec.as_str());
        let alias = specs().find_map(|spec| spec.strip_prefix("npm:"));
        let name = alias.map_or(folder::alias(&entry.folder), |alias| split_spec(alias).0);
        let asked_source = specs().find(|spec| is_source(spec));
        match entry.origin() {
            Origin::Registry if asked_source.is_none() && entry.name.as_deref().is_none_or(|own| own == name) => {
                Self::Registry { name: name.into(), version: entry.version.clone() }
            }
            Origin::Url(url) if asked_source.is_none() && entry.packing != Packing::Prepared => {
                match super::registry::tarball_of(&url) {
                    Some((name, version)) => Self::Registry { name, version: Some(version) },
                    None => Self::Registry { name: name.into(), version: None },
                }
            }
            _ => Self::Source {
                resolved: entry.resolved.as_deref().or(asked_source).unwrap_or_default(),
                name: entry.name.as_deref(),
            },
        }
    }

    /// Whether a rule's `spec` covers this package. `covers_unknown_version` is the answer where the rule lists
    /// versions and the package's own is not known.
    fn matches(&self, spec: &str, covers_unknown_version: bool) -> bool {
        match *self {
            Self::Registry { ref name, ref version } => {
                let (rule_name, rule_versions) = split_spec(spec);
                let own_version = version.as_ref().and_then(|text| text.parse().ok());
                let covers_version = |listed: Vec<_>| {
                    listed.is_empty() || own_version.map_or(covers_unknown_version, |own| listed.contains(&own))
                };
                rule_name == name && exact_versions(rule_versions).is_some_and(covers_version)
            }
            Self::Source { resolved, .. } if matches!(Origin::of(resolved), Origin::Git(_)) => {
                let (repository, commit) = split_git(resolved);
                let (rule_repository, commit_prefix) = split_git(spec);
                is_source(spec) && repository == rule_repository && commit.starts_with(commit_prefix)
            }
            Self::Source { resolved, .. } => spec.replacen("file:./", "file:", 1) == resolved,
        }
    }

    /// The spec of a rule that would allow this package.
    pub(super) fn spec(&self) -> String {
        match *self {
            Self::Registry { ref name, .. } => name.clone(),
            Self::Source { resolved, .. } => crate::registry::address::without_password(resolved),
        }
    }
}
