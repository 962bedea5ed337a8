//! All printing. Data goes to stdout and the rest to stderr. The library only emits `tracing`
//! events, which end up here or in the daemon's log.

use std::fmt::{self, Write as _};
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_chrome::{ChromeLayerBuilder, FlushGuard, TraceStyle};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::error::{Error, Printable, Result};

/// Work that has said nothing for this long gets a spinner.
const SILENCE: Duration = Duration::from_secs(1);

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);
/// Set while a spinner is due. Dropping it calls the spinner off.
static SPINNER_TIMER: Mutex<Option<mpsc::Sender<()>>> = Mutex::new(None);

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

/// Runs `work`, and on a terminal shows its progress: a bar once it has packages to fetch, or else a spinner once it has
/// been silent for a second.
pub(super) fn with_progress<T>(work: impl FnOnce(crate::install::Progress<'_>) -> T) -> T {
    let is_shown = io::stderr().is_terminal() && tracing::enabled!(Level::INFO);
    if is_shown {
        start_spinner_timer();
    }
    let result = work(&|done, total, bytes| {
        if is_shown && total > 0 {
            let bar = BAR.lock().get_or_insert_with(new_spinner).clone();
            if bar.length().is_none() {
                bar.set_style(style("{spinner} [{bar:30}] {pos}/{len} packages, {msg}").progress_chars("=> "));
            }
            bar.set_length(total as u64);
            bar.set_message(size(bytes).to_string());
            bar.set_position(done as u64);
        }
    });
    end_progress();
    result
}

fn start_spinner_timer() {
    let (timer, called_off) = mpsc::channel();
    *SPINNER_TIMER.lock() = Some(timer);
    // Without a thread to spare there is no spinner, which is no reason to fail.
    let _ = std::thread::Builder::new().spawn(move || {
        let _ = called_off.recv_timeout(SILENCE);
        let timer = SPINNER_TIMER.lock();
        if timer.is_some() && called_off.try_recv() == Err(mpsc::TryRecvError::Empty) {
            BAR.lock().get_or_insert_with(new_spinner);
        }
    });
}

/// Takes the bar or the spinner away. A later report of progress brings the bar back.
fn end_progress() {
    SPINNER_TIMER.lock().take();
    if let Some(bar) = BAR.lock().take() {
        bar.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner())
}

fn new_spinner() -> ProgressBar {
    let bar = ProgressBar::no_length().with_style(style("{spinner} installing, {elapsed}")).with_elapsed(SILENCE);
    bar.enable_steady_tick(Duration::from_millis(100));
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
        // Such a line says what is going on, and may announce a script or a tool that needs the terminal.
        if *event.metadata().level() == Level::INFO {
            end_progress();
        }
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
