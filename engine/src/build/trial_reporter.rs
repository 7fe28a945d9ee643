//! Makes the tries of one build read like a single one.

use std::hash::BuildHasher;
use std::sync::OnceLock;

use bstr::ByteSlice;
use kbh_sandbox::Stream;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::model::report::Reporter;

/// How often each line has been printed, by its hash.
pub(super) type PrintedLines = FxHashMap<u64, usize>;

/// Reports one try. It drops the lines that an earlier one has printed, and holds back the account of a failure that a
/// later one may not have.
pub(super) struct TrialReporter<'a> {
    user: &'a dyn Reporter,
    /// Says whether to hold back a failure. It is called only once there is one.
    holds_failure: &'a (dyn Fn() -> bool + Sync),
    is_holding: OnceLock<bool>,
    state: Mutex<State>,
}

struct State {
    printed: PrintedLines,
    /// The lines of earlier tries that this one has not come to yet.
    to_drop: PrintedLines,
    held: Vec<u8>,
}

impl<'a> TrialReporter<'a> {
    pub(super) fn new(
        user: &'a dyn Reporter,
        printed: PrintedLines,
        holds_failure: &'a (dyn Fn() -> bool + Sync),
    ) -> Self {
        let state = State { to_drop: printed.clone(), printed, held: Vec::new() };
        Self { user, holds_failure, is_holding: OnceLock::new(), state: state.into() }
    }

    /// Ends the last try.
    pub(super) fn release(self) {
        let held = self.state.into_inner().held;
        if !held.is_empty() {
            self.user.output(Stream::Stderr, &held);
        }
    }

    /// Ends a try that another one follows.
    pub(super) fn discard(self) -> PrintedLines {
        if self.is_holding.get() == Some(&false) {
            self.user.note(
                "the build has looked for files of yours that it does not make, and starts again with them",
            );
        }
        self.state.into_inner().printed
    }
}

impl Reporter for TrialReporter<'_> {
    fn output(&self, stream: Stream, text: &[u8]) {
        let (mut state, mut new) = (self.state.lock(), Vec::new());
        let is_held = stream == Stream::Stderr && self.is_holding.get() == Some(&true);
        for line in text.lines_with_terminator() {
            let hash = FxBuildHasher.hash_one((stream as u8, line));
            match state.to_drop.get_mut(&hash) {
                Some(count @ 1..) => *count -= 1,
                _ if is_held => state.held.extend(line),
                _ => {
                    *state.printed.entry(hash).or_default() += 1;
                    new.extend(line);
                }
            }
        }
        drop(state);
        if !new.is_empty() {
            self.user.output(stream, &new);
        }
    }

    fn failing(&self) {
        self.is_holding.get_or_init(self.holds_failure);
        self.user.failing();
    }

    fn warning(&self, text: &str) {
        self.user.warning(text);
    }

    fn expect(&self, actions: usize) {
        self.user.expect(actions);
    }

    fn executing(&self, command: &[u8]) {
        self.user.executing(command);
    }

    fn finished(&self, actions: usize) {
        self.user.finished(actions);
    }

    fn explain(&self, text: &str) {
        self.user.explain(text);
    }

    fn note(&self, text: &str) {
        self.user.note(text);
    }
}
