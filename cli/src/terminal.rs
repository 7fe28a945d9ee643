//! Shows a build as it runs. A closed pipe silences it, and stops nothing.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use kbh_engine::{Reporter, Stream};

pub(crate) fn print_error(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Drawn only if standard error is a terminal.
pub(crate) fn progress_bar() -> ProgressBar {
    let bar = ProgressBar::no_length().with_style(style("{spinner} {pos} actions, {elapsed}"));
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

/// One build's share of the terminal.
pub(crate) struct Terminal<'a> {
    pub(crate) bar: &'a ProgressBar,
    /// Put before each line, to tell variants apart.
    pub(crate) prefix: String,
    pub(crate) verbose: bool,
}

impl Terminal<'_> {
    pub(crate) fn line(&self, text: impl Display) {
        self.output(Stream::Stderr, format!("{text}\n").as_bytes());
    }
}

impl Reporter for Terminal<'_> {
    fn output(&self, stream: Stream, text: &[u8]) {
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let text: Vec<u8> =
            lines.flat_map(|line| [self.prefix.as_bytes(), line]).flatten().copied().collect();
        let _ = self.bar.suspend(|| match stream {
            Stream::Stdout => io::stdout().write_all(&text).and_then(|()| io::stdout().flush()),
            Stream::Stderr => io::stderr().write_all(&text),
        });
    }

    fn warning(&self, text: &str) {
        self.line(format_args!("warning: {text}"));
    }

    fn expect(&self, actions: usize) {
        self.bar.update(|state| state.set_len(state.len().unwrap_or(0) + actions as u64));
        self.bar.set_style(style("[{wide_bar}] {pos}/{len} actions, {elapsed}"));
    }

    fn executing(&self, command: &[u8]) {
        if self.verbose {
            self.output(Stream::Stdout, &[command, b"\n"].concat());
        }
    }

    fn finished(&self, actions: usize) {
        // The length is an estimate; when it is reached, it moves on.
        self.bar.update(|state| {
            let position = state.pos() + actions as u64;
            state.set_pos(position);
            if state.len().is_some_and(|length| position >= length) {
                state.set_len(position + position / 4 + 1);
            }
        });
    }
}
