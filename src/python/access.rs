//! Finds the credentials that uv would send for a project's wheels.
//!
//! They come from an index's URL or its `UV_INDEX_NAME_*` variables, from `.netrc`, and from the store of
//! `uv auth login`, in that order. A keyring is not asked: a project that needs one is handed over.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use url::Url;

use super::settings::{self, Index, Settings, user_folder};
use crate::basics::{environment, text};
use crate::error::{Error, Result};
use crate::registry::net::{Access, Credential};

/// The variables that list indexes. Each word is a URL, or `name=URL`.
const INDEX_VARIABLES: [&str; 4] = ["UV_INDEX", "UV_DEFAULT_INDEX", "UV_INDEX_URL", "UV_EXTRA_INDEX_URL"];
/// The variables that name a file.
pub(super) const PATH_VARIABLES: [&str; 4] = ["NETRC", "SSL_CLIENT_CERT", "UV_CREDENTIALS_DIR", "UV_CONFIG_FILE"];

/// An `Authorization` header, and the folder that it is sent to.
#[derive(serde::Serialize)]
pub(super) struct Grant {
    folder: Url,
    header: String,
    covers_any_port: bool,
}

fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", STANDARD.encode(format!("{user}:{password}")))
}

/// Where several cover a URL equally well, the last is used.
pub(super) fn grants(root: &Path) -> Result<Vec<Grant>> {
    let indexes = of_indexes(&Settings::load(root)?);
    Ok([stored()?, of_netrc()?, indexes.into_iter().rev().collect()].into_iter().flatten().collect())
}

pub(super) fn access(root: &Path) -> Result<Access> {
    let mut access = Access::default();
    for Grant { folder, header, covers_any_port } in grants(root)? {
        if let Some(mut credential) = Credential::new(&folder, &header) {
            credential.covers_any_port = covers_any_port;
            access.credentials.push(credential);
        }
    }
    if let Some(path) = environment::get("SSL_CLIENT_CERT") {
        access.identities.push((None, fs_err::read(path)?));
    }
    Ok(access)
}

fn of_indexes(settings: &Settings) -> Vec<Grant> {
    let unnamed = |url: &str| Index { name: None, url: url.into() };
    let mut indexes = Vec::new();
    for list in INDEX_VARIABLES.iter().filter_map(environment::text) {
        indexes.extend(list.split_whitespace().map(|word| match word.split_once('=') {
            Some((name, url)) if !name.contains(':') => Index { name: Some(name.into()), url: url.into() },
            _ => unnamed(word),
        }));
    }
    for table in &settings.tables {
        indexes.extend(table.index.iter().cloned());
        indexes.extend(table.index_url.iter().chain(&table.extra_index_url).map(|url| unnamed(url)));
    }
    let mut grants = Vec::new();
    for Index { name, url } in indexes {
        let Ok(mut url) = Url::parse(&url) else { continue };
        let Some(header) = name.and_then(|name| header_from_variables(&name)).or_else(|| header_from_url(&url)) else {
            continue;
        };
        let _ = (url.set_username(""), url.set_password(None));
        url.set_query(None);
        // An index's files are mostly beside its `simple` folder, and may be anywhere on its host.
        let beside = format!("{}/", url.path().trim_end_matches('/').trim_end_matches("/simple"));
        for folder in [&beside, "/"]
            .into_iter()
            .filter_map(|path| url.join(path).ok())
            .filter(|folder| folder.origin() == url.origin())
        {
            grants.push(Grant { folder, header: header.clone(), covers_any_port: false });
        }
    }
    grants
}

fn header_from_variables(index: &str) -> Option<String> {
    let name = index.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let [user, password] = ["USERNAME", "PASSWORD"].map(|part| environment::text(format!("UV_INDEX_{name}_{part}")));
    (user.is_some() || password.is_some()).then(|| basic(&user.unwrap_or_default(), &password.unwrap_or_default()))
}

fn header_from_url(url: &Url) -> Option<String> {
    let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
    let has_any = !url.username().is_empty() || url.password().is_some();
    has_any.then(|| basic(&decode(url.username()), &decode(url.password().unwrap_or_default())))
}

fn of_netrc() -> Result<Vec<Grant>> {
    let in_home = || Some(Path::new(&environment::get("HOME")?).join(".netrc"));
    let Some(path) = environment::get("NETRC").map(Into::into).or_else(in_home) else { return Ok(Vec::new()) };
    let text = text::read_leniently(&path, text::MAX_MANIFEST).ok().flatten().unwrap_or_default();
    // The parser's own message may quote a password.
    let Ok(netrc) = text.parse::<netrc::Netrc>() else {
        tracing::warn!("{} cannot be parsed, and is not used", path.display());
        return Ok(Vec::new());
    };
    let mut grants = Vec::new();
    for (host, entry) in std::collections::BTreeMap::from_iter(netrc.hosts) {
        for folder in ["http", "https"].into_iter().filter_map(|scheme| Url::parse(&format!("{scheme}://{host}/")).ok())
        {
            grants.push(Grant { folder, header: basic(&entry.login, &entry.password), covers_any_port: true });
        }
    }
    Ok(grants)
}

/// The file that `uv auth login` writes.
#[derive(Default, Deserialize)]
#[serde(default)]
struct CredentialsFile {
    credential: Vec<StoredCredential>,
}

#[derive(Deserialize)]
struct StoredCredential {
    service: Url,
    username: Option<String>,
    password: Option<String>,
    token: Option<String>,
}

fn stored() -> Result<Vec<Grant>> {
    let by_default = || Some(user_folder("XDG_DATA_HOME", ".local/share")?.join("uv/credentials"));
    let Some(folder) = environment::get("UV_CREDENTIALS_DIR").map(Into::into).or_else(by_default) else {
        return Ok(Vec::new());
    };
    let path = folder.join("credentials.toml");
    let file: CredentialsFile = settings::read(&path)
        .map_err(|_| Error::other(format!("{} cannot be parsed", path.display())).hint("run `uv auth login` again"))?;
    let grant = |StoredCredential { service, username, password, token }| {
        let header = token.map_or_else(
            || basic(&username.unwrap_or_default(), &password.unwrap_or_default()),
            |token| format!("Bearer {token}"),
        );
        Grant { folder: service, header, covers_any_port: false }
    };
    Ok(file.credential.into_iter().map(grant).collect())
}
