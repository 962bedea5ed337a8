//! Stands in for `mount.rs` where there is no FUSE: nothing is ever mounted.

use std::convert::Infallible;
use std::time::Duration;

use super::Context;
use crate::basics::digest::Blake3;
use crate::basics::home::ProjectDir;
use crate::error::{Code, Error, Result};
use crate::fs::control::{Hello, Request};

pub(crate) struct Live {
    pub(crate) hello: Hello,
    never: Infallible,
}

pub(super) enum Found {
    Nothing,
    Live(Live),
    Stale(Infallible),
}

impl Live {
    pub(super) fn suits(&self, _: &Context, _: &ProjectDir, _: bool) -> bool {
        match self.never {}
    }

    pub(crate) fn ask<T>(&self, _: &Request, _: Duration) -> Result<T> {
        match self.never {}
    }
}

pub(super) fn find(_: &ProjectDir) -> Result<Found> {
    Ok(Found::Nothing)
}

pub(super) fn stop(_: &ProjectDir, _: bool) -> Result<bool> {
    Ok(false)
}

pub(super) fn ensure(_: &Context, _: &ProjectDir, _: Blake3, _: bool) -> Result<bool> {
    Err(Error::new(Code::MountRefused, "mounting needs Linux"))
}
