//! Implements the two formats of `yarn.lock`: `classic` is that of Yarn 1, and `berry` that of later versions.
//!
//! `resolutions` has the overrides that both apply. `syntax` parses Yarn 1's files, which are not YAML.

mod berry;
mod classic;
mod resolutions;
pub(crate) mod syntax;

pub(super) use berry::Berry;
pub(super) use classic::Classic;

const FILES: &[&str] = &["yarn.lock"];
