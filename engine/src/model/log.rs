//! What a command printed, kept so that it can be shown again when the command's result is reused.

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild;
use kbh_sandbox::Stream;
use serde::{Deserialize, Serialize};

use crate::model::report::Reporter;

/// From this many bytes on, a log grows in large steps.
const LONG: usize = 1 << 20;

/// What a command printed on both streams, in the order in which it was read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Log(Vec<(Stream, BString)>);

impl Log {
    pub(crate) fn push(&mut self, stream: Stream, text: &[u8]) {
        match self.0.last_mut() {
            _ if text.is_empty() => {}
            Some((last, before)) if *last == stream => {
                // kallsyms prints tens of megabytes, and waits while they are moved. Room that stays unused costs nothing.
                if before.len() >= LONG && before.capacity() - before.len() < text.len() {
                    let length = before.len();
                    let _ = before.try_reserve(7 * length);
                }
                before.extend_from_slice(text);
            }
            _ => self.0.push((stream, text.into())),
        }
    }

    pub(crate) fn append(&mut self, other: &Self) {
        other.pieces().for_each(|(stream, text)| self.push(stream, text));
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = (Stream, &[u8])> {
        self.0.iter().map(|(stream, text)| (*stream, &text[..]))
    }

    pub(crate) fn text(&self, wanted: Stream) -> Vec<u8> {
        Vec::from_iter(self.pieces().filter(|(stream, _)| *stream == wanted).map(|(_, text)| text)).concat()
    }

    pub(crate) fn contains(&self, needle: &str) -> bool {
        self.pieces().any(|(_, text)| text.contains_str(needle))
    }

    /// Splits the log into the streams that the caller captures, as `$(shell)` does, and those that the
    /// user sees.
    pub(crate) fn split(self, captured: [bool; 2]) -> (Self, Self) {
        let (taken, left) = self.0.into_iter().partition(|(stream, _)| captured[*stream as usize]);
        (Self(taken), Self(left))
    }

    /// Returns what is worth showing when the command does not run again, which is all but Kbuild's `  CC
    /// x.o`.
    pub(crate) fn lasting(&self) -> Self {
        let mut lasting = Self::default();
        for (stream, text) in self.pieces() {
            for line in text.lines_with_terminator() {
                if stream == Stream::Stderr || !kbuild::is_progress_line(line) {
                    lasting.push(stream, line);
                }
            }
        }
        lasting
    }

    pub(crate) fn show(&self, reporter: &dyn Reporter) {
        self.pieces().for_each(|(stream, text)| reporter.output(stream, text));
    }
}
