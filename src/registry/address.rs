//! Parses registry addresses as users write them, and strips their secrets so that messages may show them.

use std::fmt;
use std::path::{Path, PathBuf};

use url::{Host, Url};

use crate::error::{Error, Result};

/// Parses a URL, or a path relative to `base`, into the URL of a folder. The result's path ends in a slash.
pub(crate) fn parse(text: &str, base: &Path) -> Result<Url> {
    let text = text.trim();
    let invalid = |why: &dyn fmt::Display| {
        // Whatever precedes an `@` may be a password.
        let shown = match text.rsplit_once('@') {
            Some((_, rest)) if text.contains("://") => rest,
            _ => text,
        };
        Error::other(format!("`{shown}` is not a registry address: {why}"))
            .hint("use an https://, http://, s3:// or file:// URL, or the path of a folder")
    };
    if text.is_empty() {
        return Err(invalid(&"it is empty"));
    }
    let mut url = if text.contains("://") {
        Url::parse(text).map_err(|error| invalid(&error))?
    } else {
        let path = std::path::absolute(base.join(text))?;
        let url = Url::from_directory_path(path).map_err(|()| invalid(&"the path has no URL"))?;
        // Parsing resolves `..`, so that one folder has one address.
        Url::parse(url.as_str()).map_err(|error| invalid(&error))?
    };
    match url.scheme() {
        "http" | "https" => {}
        "s3" if url.has_host() => {}
        "file" if url.to_file_path().is_ok() => {}
        "file" => return Err(invalid(&"a file URL has three slashes and an absolute path")),
        _ => return Err(invalid(&"the scheme is not supported")),
    }
    if !url.path().ends_with('/') {
        url.set_path(&format!("{}/", url.path()));
    }
    Ok(url)
}

/// Fails if an address looks like a host without a scheme, and no such folder exists in `base`.
///
/// It guards addresses that are written to, where `example.com/registry` would make a folder of that name.
pub(crate) fn refuse_bare_host(text: &str, base: &Path) -> Result<()> {
    let first = text.trim().split('/').next().unwrap_or_default();
    let host = first.rsplit('@').next().unwrap_or(first);
    let has_port = host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_host =
        has_port || host == "localhost" || (host.contains('.') && !host.starts_with('.') && !host.contains('\\'));
    if !is_host || text.contains("://") || base.join(first).exists() {
        return Ok(());
    }
    Err(Error::other(format!("`{host}` has no scheme, and there is no folder of that name"))
        .hint("start a server's address with s3:// or https://, and a new folder's with ./"))
}

/// Refuses plain HTTP, except on loopback. Nothing pins an index file's hash, so the file must not cross a network in
/// the clear.
pub(crate) fn require_trusted(url: Url) -> Result<Url> {
    if url.scheme() == "http" && !is_loopback(&url) {
        return Err(Error::other(format!("{} is plain HTTP, which is allowed only on loopback", Redacted(&url)))
            .hint("use https://, since the index says which hashes to trust"));
    }
    Ok(url)
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Appends `/`-separated names to a folder's URL. Each name is escaped, so that it cannot start a query or a fragment.
pub(crate) fn join(folder: &Url, path: &str) -> Url {
    let mut url = folder.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path.split('/'));
    }
    url
}

/// The path of a `file:` URL, or `None` for any other URL.
pub(crate) fn local_path(url: &Url) -> Option<PathBuf> {
    if url.scheme() == "file" { url.to_file_path().ok() } else { None }
}

/// Removes the password from a git address, so that it may be shown or written to a lock. Over HTTP the user name goes
/// too, since it is often a token. Over SSH it is part of the address.
pub(crate) fn without_password(text: &str) -> String {
    match Url::parse(text) {
        Ok(mut url) if url.scheme().contains("http") && url.authority().contains('@') => {
            let _ = url.set_password(None);
            let _ = url.set_username("");
            url.into()
        }
        Ok(mut url) if url.password().is_some() => {
            let _ = url.set_password(None);
            url.into()
        }
        _ => text.into(),
    }
}

/// Shows a URL without its credentials, and without its query, where a signed URL keeps its signature.
pub(crate) struct Redacted<'a>(pub(crate) &'a Url);

impl fmt::Display for Redacted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use url::Position::{AfterPath, BeforeHost};
        write!(f, "{}://{}", self.0.scheme(), &self.0[BeforeHost..AfterPath])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_names_and_secrets_stay_hidden() {
        let folder = parse("https://user:secret@example.com/top?key=secret", Path::new("/")).unwrap();
        let url = join(&folder, "@a/b#c?d%2e");
        assert_eq!(Redacted(&url).to_string(), "https://example.com/top/@a/b%23c%3Fd%252e");
        let error = parse("ftp://user:secret@example.com", Path::new("/")).unwrap_err();
        assert!(!error.to_string().contains("secret"));
    }

    #[test]
    fn a_git_address_loses_its_secret() {
        assert_eq!(without_password("git+https://token@example.com/a.git"), "git+https://example.com/a.git");
        assert_eq!(without_password("ssh://git:secret@example.com/a.git"), "ssh://git@example.com/a.git");
        assert_eq!(without_password("git@example.com:a.git"), "git@example.com:a.git");
    }

    #[test]
    fn plain_http_is_trusted_on_loopback_only() {
        let trusted = |text| require_trusted(parse(text, Path::new("/")).unwrap()).is_ok();
        assert!(trusted("http://127.0.0.1:1") && trusted("http://[::1]") && trusted("http://localhost"));
        assert!(!trusted("http://example.com") && !trusted("http://localhost.example.com"));
    }
}
