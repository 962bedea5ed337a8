//! `yarn.lock`, which is one format to Yarn 1 and another to later versions.

mod berry;
mod classic;
mod resolutions;
pub(crate) mod syntax;

pub(super) use berry::Berry;
pub(super) use classic::Classic;

const FILES: &[&str] = &["yarn.lock"];
