//! Passes a build's output on to the user, with real paths in place of the view's and a mask over secrets.

use bstr::ByteSlice;
use kbh_rules::{goals, kbuild};
use kbh_sandbox::Stream;
use parking_lot::Mutex;

use crate::model::report::Reporter;
use crate::settings::spec::BuildSpec;

/// Wraps the user's reporter for one build.
pub(crate) struct BuildReporter<'a> {
    user: &'a dyn Reporter,
    spec: &'a BuildSpec,
    /// While this is `Some`, standard output is collected here and not shown.
    held: Mutex<Option<Vec<u8>>>,
}

impl<'a> BuildReporter<'a> {
    pub(crate) fn new(user: &'a dyn Reporter, spec: &'a BuildSpec) -> Self {
        Self { user, spec, held: Mutex::default() }
    }

    /// Keeps standard output from the user until [`Self::release_stdout`] is called.
    pub(crate) fn hold_stdout(&self) {
        *self.held.lock() = Some(Vec::new());
    }

    /// Shows standard output again from now on, and returns what was held back.
    pub(crate) fn release_stdout(&self) -> Vec<u8> {
        self.held.lock().take().unwrap_or_default()
    }
}

impl Reporter for BuildReporter<'_> {
    fn output(&self, stream: Stream, text: &[u8]) {
        if let Some(held) = self.held.lock().as_mut().filter(|_| stream == Stream::Stdout) {
            return held.extend_from_slice(text);
        }
        let mut text = self.spec.secrets.scrub(text);
        if stream == Stream::Stdout && self.spec.mode.is_silent {
            let lines = text.lines_with_terminator().filter(|line| !kbuild::is_silenced(line));
            text = lines.flatten().copied().collect();
        }
        // The paths in a report, and those of a module's files, are for the user to follow like those of an error.
        let is_report = self.spec.targets.iter().any(|target| goals::is_report(target));
        let style =
            if is_report || self.spec.locator.has_outputs_beside_module { Stream::Stderr } else { stream };
        self.user.output(stream, &self.spec.locator.translate(style, &text));
    }

    fn warning(&self, text: &str) {
        self.user.warning(text);
    }

    fn expect(&self, actions: usize) {
        self.user.expect(actions);
    }

    fn executing(&self, command: &[u8]) {
        self.user.executing(&self.spec.secrets.scrub(command));
    }

    fn finished(&self, actions: usize) {
        self.user.finished(actions);
    }

    fn explain(&self, text: &str) {
        self.user.explain(text);
    }

    fn failing(&self) {
        self.user.failing();
    }

    fn note(&self, text: &str) {
        if !self.spec.mode.is_silent {
            self.user.note(text);
        }
    }
}
