//! Tells from a lock entry's `resolved` where its archive comes from, and takes specs and git addresses apart.

use url::Url;

use super::entry::Entry;

/// Where an entry's archive comes from.
#[derive(Debug, PartialEq)]
pub(super) enum Origin<'a> {
    /// The entry has no `resolved`, so the registry has the archive by name and version.
    Registry,
    Url(Url),
    /// The path of an archive, relative to the project.
    File(&'a str),
    /// A folder that is packed and copied, as under `install-links`.
    Folder(&'a str),
    Git(&'a str),
    Unsupported,
}

const GIT_PREFIXES: &[&str] = &["git+", "git:", "github:", "gitlab:", "bitbucket:", "gist:", "sourcehut:"];

impl<'a> Origin<'a> {
    pub(super) fn of(spec: &'a str) -> Self {
        match spec.strip_prefix("file:") {
            Some(path) if is_archive(path) => Self::File(path),
            Some(path) => Self::Folder(path),
            _ if GIT_PREFIXES.iter().any(|prefix| spec.starts_with(prefix)) => Self::Git(spec),
            _ => match Url::parse(spec) {
                Ok(url) if matches!(url.scheme(), "http" | "https") => Self::Url(url),
                _ => Self::Unsupported,
            },
        }
    }
}

/// Whether a spec names a repository or a folder, which has to be packed into an archive. It rules out an HTTP
/// URL first, which `Origin::of` would take the time to parse.
pub(super) fn is_packed(spec: &str) -> bool {
    !spec.starts_with("http") && matches!(Origin::of(spec), Origin::Git(_) | Origin::Folder(_))
}

impl Entry {
    pub(super) fn origin(&self) -> Origin<'_> {
        self.resolved.as_deref().map_or(Origin::Registry, Origin::of)
    }
}

pub(super) fn is_archive(path: &str) -> bool {
    [".tgz", ".tar.gz", ".tar"].iter().any(|end| path.ends_with(end))
}

/// Splits `name@rest` into the name, which may have a scope, and the rest, which is empty if there is no `@`.
pub(super) fn split_spec(spec: &str) -> (&str, &str) {
    match spec.char_indices().skip(1).find(|(_, c)| *c == '@') {
        Some((at, _)) => (&spec[..at], &spec[at + 1..]),
        None => (spec, ""),
    }
}

/// Splits a git address into the repository and the commit or branch after `#`. The repository loses its
/// transport, user and `.git`, so that all its spellings are equal.
pub(super) fn split_git(spec: &str) -> (String, &str) {
    let (address, reference) = spec.split_once('#').unwrap_or((spec, ""));
    let place = match address.split_once(':') {
        Some((_, rest)) if rest.starts_with("//") => rest[2..].rsplit('@').next().unwrap_or(rest).replace(':', "/"),
        Some(("bitbucket", path)) => format!("bitbucket.org/{path}"),
        Some((host @ ("github" | "gitlab"), path)) => format!("{host}.com/{path}"),
        Some((host, path)) if host.starts_with("git@") => format!("{}/{path}", &host["git@".len()..]),
        Some(_) => address.into(),
        None => format!("github.com/{address}"),
    };
    (place.trim_end_matches(".git").into(), reference)
}
