//! These are the user's choices about fetching.

use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::profile::Profile;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Prefetch {
    /// Fetch only what is read
    None,
    /// Also guess at what will be read next, such as a package's dependencies
    #[default]
    Deps,
    /// Also fetch everything else, in the background
    All,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    pub(crate) offline: bool,
    /// An explicit cap on the number of downloads at once.
    pub(crate) parallelism: Option<NonZeroUsize>,
    /// How long a read may go without progress.
    pub(crate) timeout: Duration,
    pub(crate) prefetch: Prefetch,
    /// The packages to fetch as soon as the plan is mounted.
    pub(crate) profile: Profile,
    /// The shared cache, which is asked before the registry.
    pub(crate) remote_cache: Option<Url>,
    /// The store's cap, in bytes.
    pub(crate) cap: Option<NonZeroU64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            offline: false,
            parallelism: None,
            timeout: Duration::from_secs(30),
            prefetch: Prefetch::default(),
            profile: Profile::default(),
            remote_cache: None,
            cap: None,
        }
    }
}
