//! The crate's one error type, which says what happened, to what, and what to do next.
//!
//! An [`Error`] has a message, an optional [`Code`], lines of detail and hints, and is built up by chained calls. This
//! file has the type and the way it is shown; `code` has the stable codes.

mod code;

use std::fmt::{self, Write as _};
use std::io;

use serde::{Deserialize, Serialize};

pub(crate) use code::Code;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// An error as the user sees it. It is plain data, so that every waiter on a download gets a copy and the daemon can
/// send it to a command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Error(Box<Parts>);

/// The fields of an [`Error`], boxed to keep a `Result` small. The flags do not travel between processes.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Parts {
    code: Option<Code>,
    message: String,
    details: Vec<String>,
    hints: Vec<String>,
    #[serde(skip)]
    is_usage: bool,
    #[serde(skip)]
    is_missing_file: bool,
    #[serde(skip)]
    is_delegable: bool,
}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self::other(message).code(code)
    }

    /// Makes an error that has no code.
    pub(crate) fn other(message: impl Into<String>) -> Self {
        Self(Box::new(Parts {
            code: None,
            message: message.into(),
            details: Vec::new(),
            hints: Vec::new(),
            is_usage: false,
            is_missing_file: false,
            is_delegable: false,
        }))
    }

    /// Makes the error for a command that was called wrongly, which has an exit code of its own.
    pub(crate) fn usage(message: impl Into<String>) -> Self {
        let mut error = Self::other(message);
        error.0.is_usage = true;
        error
    }

    pub(crate) fn is_usage(&self) -> bool {
        self.0.is_usage
    }

    /// Whether the cause is a file or folder on this machine that is not there.
    pub(crate) fn is_missing_file(&self) -> bool {
        self.0.is_missing_file
    }

    /// Marks the error as a limit of mochi's, which the project's own package manager does not have.
    pub(crate) fn delegable(mut self) -> Self {
        self.0.is_delegable = true;
        self
    }

    pub(crate) fn is_delegable(&self) -> bool {
        self.0.is_delegable
    }

    /// Sets the error's code, in place of any that it had.
    pub(crate) fn code(mut self, code: Code) -> Self {
        self.0.code = Some(code);
        self
    }

    /// Adds an indented line below the message.
    pub(crate) fn detail(mut self, detail: impl fmt::Display) -> Self {
        self.0.details.push(detail.to_string());
        self
    }

    /// Adds the last 30 non-blank lines of another program's output as details.
    pub(crate) fn last_lines(self, output: &str) -> Self {
        let lines: Vec<_> = output.lines().filter(|line| !line.trim().is_empty()).collect();
        lines[lines.len().saturating_sub(30)..].iter().fold(self, Self::detail)
    }

    /// Adds a line that says what to do next.
    pub(crate) fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hints.push(hint.into());
        self
    }

    /// Makes `message` the error's message. The old message becomes the first detail.
    pub(crate) fn context(mut self, message: impl Into<String>) -> Self {
        let cause = std::mem::replace(&mut self.0.message, message.into());
        self.0.details.insert(0, cause);
        self
    }

    pub(crate) fn is(&self, code: Code) -> bool {
        self.0.code == Some(code)
    }

    /// The message and its details on one line.
    pub(crate) fn summary(&self) -> String {
        let mut parts = vec![self.0.message.as_str()];
        parts.extend(self.0.details.iter().map(String::as_str));
        parts.join(": ")
    }

    /// The code, the message and its details on one line, for a log.
    pub(crate) fn on_one_line(&self) -> String {
        match self.0.code {
            Some(code) => format!("{code}: {}", self.summary()),
            None => self.summary(),
        }
    }

    pub(crate) fn hints(&self) -> &[String] {
        &self.0.hints
    }

    pub(crate) fn code_of(&self) -> Option<Code> {
        self.0.code
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.code {
            Some(code) => write!(f, "error[{code}]: {}", Printable(&self.0.message))?,
            None => write!(f, "error: {}", Printable(&self.0.message))?,
        }
        for detail in &self.0.details {
            write!(f, "\n  {}", Printable(detail))?;
        }
        for hint in &self.0.hints {
            write!(f, "\nhint: {}", Printable(hint))?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let mut wrapped = Self::other(causes(&error));
        wrapped.0.is_missing_file = error.kind() == io::ErrorKind::NotFound;
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                wrapped.context("the disk is full").hint("free some space, or point MOCHI_HOME at a larger disk")
            }
            // The standard library has no `ErrorKind` for EMFILE, and a wrapper that adds the path hides the errno.
            _ if wrapped.0.message.contains("Too many open files") => {
                wrapped.hint("raise the limit with `ulimit -n`, or lower `--parallelism`")
            }
            _ => wrapped,
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::other("a background task ended early").detail(error)
    }
}

/// Joins an error and its sources into one line, without the repeats that wrappers add.
pub(crate) fn causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |source| source.source()) {
        let cause = source.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Shows text from packages and users with its control characters escaped, so that it cannot
/// drive a terminal or forge a line.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl Printable<'_> {
    /// Whether `c` is shown escaped: it is a control character, or one of Unicode's marks that reorder text.
    pub(crate) fn escapes(c: char) -> bool {
        c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    }
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.0.chars() {
            if Self::escapes(c) {
                write!(f, "{}", c.escape_default())?;
            } else {
                f.write_char(c)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_stay_text() {
        let error = Error::other("a\x1b[2Jb").detail("c\nhint: forged");
        assert_eq!(error.to_string(), "error: a\\u{1b}[2Jb\n  c\\nhint: forged");
    }
}
