//! Mochi workspaces as an ecosystem.

use super::manifest::MANIFEST;
use crate::basics::home::ProjectDir;
use crate::fs::rules::MountRules;
use crate::plan::layout::Layout;
use crate::prefetch::Hints;

pub(crate) struct Mochi;

const LAYOUT: Layout = Layout {
    root: ProjectDir::DEPS,
    bins: ".bin",
    manifest: MANIFEST,
    scope_prefix: Some('@'),
    cell_folders: &[],
    installer_files: &[],
    inventory: None,
    runtime: None,
};

impl Hints for Mochi {}

impl MountRules for Mochi {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }
}
