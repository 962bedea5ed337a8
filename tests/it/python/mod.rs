//! Python projects. The tests of `pylock.toml` need only a Python; those that are ignored by default need uv or pip.

mod environment;
mod laziness;
mod living;
mod locks;
mod others_environments;
mod real;
mod refusals;
mod with_uv;

use crate::support::wheel::{Index, Wheel};
use crate::support::*;

/// A wheel that is much larger than its tail.
fn large(id: &str) -> Wheel {
    Wheel::new(id).padded(100_000)
}
