//! Stands in for `mount` where there is no FUSE: nothing is ever mounted.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Context;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fetch::{Fetcher, Settings};
use crate::fs::control::{Hello, Request};
use crate::fs::protocol::{Exported, SyncOptions};
use crate::plan::{Plan, RelPath};

pub(crate) struct DaemonClient {
    pub(crate) hello: Hello,
    never: Infallible,
}

pub(super) enum DaemonStatus {
    Nothing,
    Live(DaemonClient),
    Stale,
}

pub(super) struct Mounted {
    pub(super) live: DaemonClient,
    pub(super) spec: Blake3,
    pub(super) is_new: bool,
    pub(super) is_blank: bool,
}

impl DaemonClient {
    pub(super) fn suits(&self, _: &Context, _: &ProjectDir, _: bool) -> bool {
        match self.never {}
    }

    pub(super) fn supply_variables(&mut self, _: &Context) {
        match self.never {}
    }

    pub(super) fn check_admits_us(&self) -> Result<()> {
        match self.never {}
    }

    pub(crate) fn ask<T>(&self, _: &Request, _: Duration) -> Result<T> {
        match self.never {}
    }
}

pub(super) fn find(_: &ProjectDir) -> Result<DaemonStatus> {
    Ok(DaemonStatus::Nothing)
}

pub(super) fn greet_all_daemons() {}

pub(super) fn works_out_of_reach(_: &ProjectDir) -> bool {
    false
}

pub(super) fn stop(_: &ProjectDir, _: bool) -> Result<bool> {
    Ok(false)
}

pub(super) fn start_early(_: &Context, _: &ProjectDir, _: bool) {}

pub(super) fn remove_stubs(_: &crate::plan::layout::Layout, _: &Path) -> std::io::Result<()> {
    Ok(())
}

pub(super) fn is_mounted(_: &ProjectDir) -> bool {
    false
}

pub(super) fn is_mounted_at(_: &Path) -> bool {
    false
}

pub(super) fn roots(_: &ProjectDir) -> Vec<RelPath> {
    Vec::new()
}

pub(super) fn foreign_names(real: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(real).into_iter().flatten().flatten().map(|entry| entry.file_name().into()).collect()
}

pub(super) fn export_overlays<'a>(
    _: &ProjectDir,
    _: impl IntoIterator<Item = &'a RelPath>,
    _: impl FnOnce() -> Result<Arc<Fetcher>>,
    _: SyncOptions,
) -> Result<BTreeMap<PathBuf, Exported>> {
    Ok(BTreeMap::new())
}

pub(super) fn discard_overlays<'a>(_: &ProjectDir, _: impl IntoIterator<Item = &'a RelPath>, _: &Plan) -> Result<bool> {
    Ok(false)
}

pub(super) fn release<'a>(
    _: &ProjectDir,
    _: impl IntoIterator<Item = &'a RelPath>,
    _: impl FnOnce() -> Result<Arc<Fetcher>>,
    _: SyncOptions,
) -> Result<()> {
    Ok(())
}

pub(super) fn ensure(_: &Context, _: &ProjectDir, _: (&Arc<Plan>, &Settings), _: bool) -> Result<Mounted> {
    Err(Error::new(Code::MountRefused, "mounting needs Linux"))
}
