//! The lock formats, a folder for each.

pub(crate) mod npm;
