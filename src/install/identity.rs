//! The hash by which a command tells whether a running daemon suits it.

use super::{Context, ecosystems};
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::fs::control::{self, Identifier};

/// Returns a function that works out the identity of the project's daemon, from the settings as they are at each call.
pub(crate) fn identifier(context: &Context, project: &ProjectDir, allow_other: bool) -> Identifier {
    let fixed_traits = control::fixed_traits(&context.home, project, allow_other);
    let root = project.root().to_owned();
    Box::new(move || -> Blake3 { control::identity(fixed_traits, ecosystems::hash_network_access(&root)) })
}
