//! Shows a build as it runs. If the output's pipe is closed, nothing more is shown, and the build goes on.

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::{Mutex, PoisonError};

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressStyle};
use kbh_engine::{Reporter, Stream};

pub(crate) const ERROR: Mark = Mark("error", AnsiColor::Red);
pub(crate) const WARNING: Mark = Mark("warning", AnsiColor::Yellow);

/// The progress bar's template until the number of actions is known.
const COUNTING: &str = "{spinner} {pos} actions, {elapsed}";

/// A word that begins a message on standard error, in colour if the user's terminal and settings allow.
pub(crate) struct Mark(&'static str, AnsiColor);

impl Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The stream itself is not wrapped, because what a compiler printed must pass unchanged.
        let has_colour = AutoStream::choice(&io::stderr()) != ColorChoice::Never;
        let style = if has_colour { self.1.on_default().bold() } else { Style::new() };
        write!(f, "{style}{}{style:#}", self.0)
    }
}

/// Prints a line on standard error, where all of kbh's own messages go.
pub(crate) fn print_error(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// Prints a line on standard error, unless this run of kbh has printed it before.
pub(crate) fn say_once(text: impl Display) {
    Some(text.to_string()).filter(|text| is_new(text)).inspect(|text| print_error(text));
}

/// Says whether `text` comes here for the first time. A command that takes several steps meets one cause in each.
fn is_new(text: &str) -> bool {
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    TOLD.lock().unwrap_or_else(PoisonError::into_inner).insert(text.to_owned())
}

/// Puts a number before a noun, as in "1 file" and "2 files".
pub(crate) fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// Makes a progress bar, which is drawn only if standard error is a terminal.
pub(crate) fn progress_bar() -> ProgressBar {
    let bar = ProgressBar::no_length().with_style(style(COUNTING));
    if !bar.is_hidden() {
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
    }
    bar
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ")
}

pub(crate) type Shorten = fn(&[u8]) -> &[u8];

/// One build's share of the terminal.
pub(crate) struct Terminal {
    pub(crate) bar: ProgressBar,
    /// The text that is put before each line, to tell variants apart.
    pub(crate) prefix: String,
    /// If executed commands are to be shown, the function that picks the part to show.
    pub(crate) verbose: Option<Shorten>,
    /// The reason for each start of make is shown.
    pub(crate) explains: bool,
    /// make's standard output is dropped, so that the stream has only the command's own answer.
    pub(crate) is_quiet: bool,
}

impl Terminal {
    /// Makes a terminal without a progress bar.
    pub(crate) fn plain() -> Self {
        Self {
            bar: ProgressBar::hidden(),
            prefix: String::new(),
            verbose: None,
            explains: false,
            is_quiet: false,
        }
    }

    /// Makes a terminal that shows a progress bar in place of what make prints.
    pub(crate) fn quiet() -> Self {
        Self { bar: progress_bar(), is_quiet: true, ..Self::plain() }
    }

    pub(crate) fn line(&self, text: impl Display) {
        self.output(Stream::Stderr, format!("{text}\n").as_bytes());
    }
}

impl Reporter for Terminal {
    fn output(&self, stream: Stream, text: &[u8]) {
        if self.is_quiet && stream == Stream::Stdout {
            return;
        }
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let text: Vec<u8> =
            lines.flat_map(|line| [self.prefix.as_bytes(), line]).flatten().copied().collect();
        let _ = self.bar.suspend(|| match stream {
            Stream::Stdout => io::stdout().write_all(&text).and_then(|()| io::stdout().flush()),
            Stream::Stderr => io::stderr().write_all(&text),
        });
    }

    fn warning(&self, text: &str) {
        if is_new(&[&self.prefix, text].concat()) {
            self.line(format_args!("{WARNING}: {text}"));
        }
    }

    fn explain(&self, text: &str) {
        if self.explains {
            self.line(format_args!("kbh: {text}"));
        }
    }

    fn note(&self, text: &str) {
        if is_new(text) {
            self.bar.suspend(|| print_error(format_args!("kbh: {text}")));
        }
    }

    fn fetching(&self, bytes: u64, total: Option<u64>) {
        self.bar.set_style(style(if total.is_some() {
            "[{wide_bar}] {bytes}/{total_bytes}, {elapsed}"
        } else {
            "{spinner} {bytes}"
        }));
        self.bar.set_length(total.unwrap_or(bytes));
        self.bar.set_position(bytes);
    }

    fn fetched(&self) {
        self.bar.set_style(style(COUNTING));
        self.bar.unset_length();
        self.bar.set_position(0);
    }

    fn expect(&self, actions: usize) {
        self.bar.update(|state| state.set_len(state.len().unwrap_or(0) + actions as u64));
        self.bar.set_style(style("[{wide_bar}] {pos}/{len} actions, {elapsed}"));
    }

    fn executing(&self, command: &[u8]) {
        if let Some(shorten) = self.verbose {
            self.output(Stream::Stdout, &[shorten(command), b"\n"].concat());
        }
    }

    fn finished(&self, actions: usize) {
        // The bar's length is an estimate, so it is raised when it is reached.
        self.bar.update(|state| {
            let position = state.pos() + actions as u64;
            state.set_pos(position);
            if state.len().is_some_and(|length| position >= length) {
                state.set_len(position + position / 4 + 1);
            }
        });
    }
}
