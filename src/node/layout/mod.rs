//! A graph placed on paths.

pub(super) mod hoisted;
pub(super) mod isolated;

use super::Omit;
use super::registry::Registries;
use crate::basics::home::Home;
use crate::plan::PlanBuilder;

/// What a layout is built into, and from.
pub(crate) struct Site<'a, 'r> {
    pub(crate) builder: &'a mut PlanBuilder,
    pub(crate) registries: &'a mut Registries<'r>,
    pub(crate) omit: Omit,
    pub(crate) home: &'a Home,
}
