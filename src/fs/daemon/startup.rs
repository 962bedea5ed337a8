//! Reads what the command that starts a daemon tells it, ahead of any request.
//!
//! The daemon is started before the lock is read, and may mount while the plan is still being saved. The command sends
//! a line of JSON with the paths that can be mounted at once, and then one byte when the plan has been saved.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;

use crate::error::{Error, Result};

/// The daemon's standard input, which the starting command writes to.
pub(crate) struct StartupPipe(BufReader<UnixStream>);

impl StartupPipe {
    pub(crate) fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    /// Waits for the list of mount points that have no overlay yet, and so can be mounted without a plan. Returns
    /// `None` if the command has no need of a daemon after all.
    pub(super) fn read_blank_points(&mut self) -> Option<Vec<String>> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        serde_json::from_str(&line).ok()
    }

    pub(super) fn wait_until_plan_is_saved(mut self) -> Result<()> {
        self.0.read_exact(&mut [0]).map_err(|_| Error::other("the command has ended without saving its plan"))
    }
}
