//! Classifies a dependency's *spec*, which is the range, tag or source that a manifest asks for.

use nodejs_semver::Range;

use super::origin::{Origin, is_archive, split_spec};

/// The kind of thing that a spec asks for.
pub(super) enum Spec<'a> {
    /// Any version, or a tag, which a lock cannot be checked against.
    Any,
    Range(Range),
    Url,
    /// An archive or a folder, relative to what asks for it.
    Path(&'a str),
    Git,
    Unsupported,
}

impl<'a> Spec<'a> {
    /// Classifies a spec. An alias, `npm:name@range`, counts as its range.
    pub(super) fn of(text: &'a str) -> Self {
        let text = text.strip_prefix("npm:").map_or(text, |alias| split_spec(alias).1).trim();
        if !is_source(text) {
            return if matches!(text, "" | "*") { Self::Any } else { text.parse().map_or(Self::Any, Self::Range) };
        }
        let is_drive = text.as_bytes().get(1) == Some(&b':');
        match Origin::of(text) {
            Origin::File(path) | Origin::Folder(path) => Self::Path(path),
            Origin::Git(_) => Self::Git,
            Origin::Url(url) if is_repository(&url) => Self::Git,
            Origin::Url(_) => Self::Url,
            _ if is_drive || text.starts_with(['.', '/', '~']) || is_archive(text) => Self::Path(text),
            _ if text.starts_with("git@") => Self::Git,
            _ => match text.split('#').next().unwrap_or(text) {
                place if place.contains(':') => Self::Unsupported,
                place if place.matches('/').count() == 1 && !place.ends_with('/') => Self::Git,
                _ => Self::Path(text),
            },
        }
    }
}

/// Whether npm takes a URL for a git repository: it ends in `.git`, or is a repository's page on a known forge.
fn is_repository(url: &url::Url) -> bool {
    let is_forge = matches!(url.host_str(), Some("github.com" | "gitlab.com" | "bitbucket.org"));
    url.path().ends_with(".git") || (is_forge && url.path().trim_matches('/').matches('/').count() == 1)
}

/// Whether a spec is a URL, a path or a git address, and so names no registry's package.
pub(super) fn is_source(spec: &str) -> bool {
    let is_path = || spec.starts_with('.') || (!spec.starts_with('@') && (spec.contains('/') || is_archive(spec)));
    !spec.starts_with("npm:") && (spec.contains(':') || is_path())
}

/// Whether there is a valid version, and it lies in `range`.
pub(super) fn satisfies(version: Option<&str>, range: &Range) -> bool {
    version.and_then(|version| version.parse().ok()).is_some_and(|version| range.satisfies(&version))
}

/// Whether a spec admits a version. A spec that is not a range rules out no version.
pub(super) fn allows(spec: &str, version: Option<&str>) -> bool {
    !matches!(Spec::of(spec), Spec::Range(range) if !satisfies(version, &range))
}
