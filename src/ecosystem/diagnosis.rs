//! What `mochi doctor` reports. The fields of these types are the keys of its JSON.

use serde::Serialize;

use crate::error::Error;

/// The outcome of checking one thing.
#[derive(Serialize)]
pub(crate) struct Check {
    #[serde(rename = "check")]
    pub(crate) name: &'static str,
    pub(crate) status: Health,
    pub(crate) finding: String,
    /// All but a healthy finding have one.
    pub(crate) cure: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Ok,
    /// Installs work, but not as well as they could.
    Warning,
    /// An install, or a first read, is going to fail.
    Problem,
}

impl Check {
    pub(crate) fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self { name, status: Health::Ok, finding: finding.into(), cure: None }
    }

    pub(crate) fn warning(name: &'static str, finding: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { name, status: Health::Warning, finding: finding.into(), cure: Some(cure.into()) }
    }

    pub(crate) fn problem(name: &'static str, finding: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { status: Health::Problem, ..Self::warning(name, finding, cure) }
    }

    /// A problem with an error's message, and its hints for the cure.
    pub(crate) fn of_error(name: &'static str, error: &Error) -> Self {
        let cure =
            if error.hints().is_empty() { "mend that, and check again".into() } else { error.hints().join("; ") };
        Self::problem(name, error.summary(), cure)
    }

    pub(crate) fn into_warning(self) -> Self {
        Self { status: Health::Warning, ..self }
    }
}

/// One way in which mochi's install differs from that of the project's own tool.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Difference {
    /// From the project's root.
    pub(crate) path: String,
    pub(crate) difference: String,
}
