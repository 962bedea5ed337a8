//! A graph placed on paths.

pub(crate) mod hoisted;
