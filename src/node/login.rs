//! Defines a [`Login`], which is the secret that a tool's settings give for one registry.

use std::process::{Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};

use crate::error::{Error, Result};
use crate::registry::net::Audience;

/// The place of a login for the default registry, until that registry's address is known.
pub(super) const DEFAULT_REGISTRY: &str = "//default.invalid/";

/// A secret for one registry. This type has no `Debug` form, so that the secret cannot be logged.
#[derive(Clone, PartialEq, serde::Serialize)]
pub(super) struct Login {
    /// A registry's URL without its scheme, as npm's keys have it.
    pub(super) place: String,
    pub(super) audience: Audience,
    pub(super) secret: Secret,
}

#[derive(Clone, PartialEq, serde::Serialize)]
pub(super) enum Secret {
    /// The whole value of an `Authorization` header.
    Header(String),
    /// A command that prints a token.
    Helper(String),
}

/// Turns a registry's URL into a login's place, such as `//host/path/`.
pub(super) fn place_of(registry: &str) -> String {
    format!("//{}/", registry.find("//").map_or(registry, |at| &registry[at..]).trim_matches('/'))
}

/// Whether a setting still has the `${NAME}` of a variable that is unset. Such a text is no secret, and is never sent.
fn lacks_a_variable(text: &str) -> bool {
    text.contains("${")
        && crate::basics::environment::missing().iter().any(|name| text.contains(&format!("${{{name}}}")))
}

impl Secret {
    /// Makes a header from a token, or else from a `pair`. That is a name and a password with a colon between them,
    /// either plain or in base64.
    pub(super) fn of(token: Option<&str>, pair: Option<&str>) -> Option<Self> {
        let [token, pair] = [token, pair].map(|text| text.filter(|text| !lacks_a_variable(text)));
        let encoded = |pair: &str| if pair.contains(':') { STANDARD.encode(pair) } else { pair.into() };
        let pair = pair.filter(|pair| !pair.is_empty()).map(encoded);
        let bearer = token.filter(|token| !token.is_empty()).map(|token| format!("Bearer {token}"));
        bearer.or(pair.map(|pair| format!("Basic {pair}"))).map(Self::Header)
    }

    /// Makes a header from npm's fields: `_authToken`, or `_auth`, or `username` and `_password`.
    pub(super) fn in_npms_fields<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Option<Self> {
        let field = |name: &str| field(name).filter(|text| !lacks_a_variable(text));
        let pair = || {
            let password = STANDARD_PAD_INDIFFERENT.decode(field("_password")?).ok()?;
            Some(STANDARD.encode([field("username")?.as_bytes(), b":", &password].concat()))
        };
        let basic = || Some(Self::Header(format!("Basic {}", field("_auth").map(str::to_owned).or_else(pair)?)));
        Self::of(field("_authToken"), None).or_else(basic)
    }

    /// The value of the `Authorization` header. For a helper, this runs its command.
    pub(super) fn header(&self) -> Result<String> {
        let line = match self {
            Self::Header(header) => return Ok(header.clone()),
            Self::Helper(line) => line,
        };
        let mut words = line.split_whitespace();
        let program = words.next().unwrap_or_default();
        // The helper's output stays out of the error, since it may hold a token.
        let failed = |why: &dyn std::fmt::Display| Error::other(format!("the `tokenHelper` {program} failed: {why}"));
        let output = Command::new(program).args(words).stdin(Stdio::null()).output().map_err(|error| failed(&error))?;
        let token = String::from_utf8_lossy(&output.stdout).trim_end().to_owned();
        if !output.status.success() || token.is_empty() {
            return Err(failed(&format_args!("no token, and {}", output.status)));
        }
        let has_scheme = token.split_once(' ').is_some_and(|(word, _)| word.chars().all(|c| c.is_ascii_alphabetic()));
        Ok(if has_scheme { token } else { format!("Bearer {token}") })
    }
}
