//! A graph placed on paths.

pub(super) mod hoisted;

use super::registry::Registries;
use crate::plan::PlanBuilder;

/// What a layout is built into, and from.
pub(crate) struct Site<'a, 'r> {
    pub(crate) builder: &'a mut PlanBuilder,
    pub(crate) registries: &'a mut Registries<'r>,
}
