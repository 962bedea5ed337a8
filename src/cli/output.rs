//! All printing. Data goes to stdout and the rest to stderr. The library only emits `tracing`
//! events, which end up here or in the daemon's log.

use std::fmt::{self, Write as _};
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_chrome::{ChromeLayerBuilder, FlushGuard, TraceStyle};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::error::{Error, Printable, Result};

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Writes lines of data.
pub(super) fn lines<T: AsRef<str>>(lines: impl IntoIterator<Item = T>) -> Result<()> {
    let mut stdout = io::BufWriter::new(io::stdout().lock());
    let written = lines.into_iter().try_for_each(|line| writeln!(stdout, "{}", Printable(line.as_ref())));
    unless_closed(written.and_then(|()| stdout.flush()))
}

/// Writes our own text as it is.
pub(super) fn verbatim(bytes: &[u8]) -> Result<()> {
    unless_closed(io::stdout().write_all(bytes))
}

/// A reader that has stopped listening, as `head` does, is no error.
fn unless_closed(result: io::Result<()>) -> Result<()> {
    match result {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(super) fn json(value: &impl serde::Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value).map_err(|error| Error::other(error.to_string()))?;
    // JSON leaves some controls as they are; they need JSON's escapes, not those of `lines`.
    let escape = |c: char| if Printable::escapes(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    lines(text.lines().map(|line| line.chars().map(escape).collect::<String>()))
}

pub(super) fn error(error: &Error) {
    stderr(&error.to_string());
}

pub(super) fn size(bytes: u64) -> impl fmt::Display {
    ByteSize(bytes).display().si()
}

fn stderr(text: &str) {
    let write = || drop(io::stderr().write_all(format!("{text}\n").as_bytes()));
    match BAR.lock().clone() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

/// Runs `work` with a progress bar, which shows only on a terminal and only once there is work.
pub(super) fn with_progress<T>(work: impl FnOnce(crate::install::Progress<'_>) -> T) -> T {
    let is_shown = io::stderr().is_terminal() && tracing::enabled!(Level::INFO);
    let result = work(&|done, total, bytes| {
        if is_shown && total > 0 {
            let bar = BAR.lock().get_or_insert_with(new_bar).clone();
            bar.set_length(total as u64);
            bar.set_message(size(bytes).to_string());
            bar.set_position(done as u64);
        }
    });
    if let Some(bar) = BAR.lock().take() {
        bar.finish_and_clear();
    }
    result
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} [{bar:30}] {pos}/{len} packages, {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(0).with_style(style.progress_chars("=> "));
    bar.enable_steady_tick(std::time::Duration::from_millis(100));
    bar
}

pub(super) fn log_to_stderr(quiet: bool, verbose: bool, trace: Option<&Path>) -> Result<Option<FlushGuard>> {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    log_to(if quiet { Level::ERROR } else { level }, stderr, trace)
}

/// The trace is complete once the guard is dropped.
pub(super) fn log_to(
    level: Level,
    write: impl Fn(&str) + Send + Sync + 'static,
    trace: Option<&Path>,
) -> Result<Option<FlushGuard>> {
    let file = trace.map(fs_err::File::create).transpose()?;
    // A download is one span across many polls, which only the async style can draw.
    let builder = |file| ChromeLayerBuilder::new().writer(file).trace_style(TraceStyle::Async);
    let (chrome, guard) = file.map(|file| builder(file).include_args(true).include_locations(false).build()).unzip();
    let lines = Lines { level, write, is_tracing: guard.is_some() };
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(chrome).with(lines));
    Ok(guard)
}

struct Lines<W> {
    level: Level,
    write: W,
    is_tracing: bool,
}

impl<S: Subscriber, W: Fn(&str) + 'static> Layer<S> for Lines<W> {
    /// This decides for the trace too. Libraries are left out: they can show headers and whole URLs.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let is_wanted = if metadata.is_span() { self.is_tracing } else { *metadata.level() <= self.level };
        is_wanted && metadata.target().starts_with("mochi")
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let message = Printable(&fields.message);
        (self.write)(&match *event.metadata().level() {
            Level::ERROR => format!("error: {message}"),
            Level::WARN => format!("warning{}: {message}", fields.code),
            _ => message.to_string(),
        });
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    code: String,
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "code" => write!(self.code, "[{value:?}]"),
            _ => write!(self.message, "{value:?}"),
        };
    }
}
