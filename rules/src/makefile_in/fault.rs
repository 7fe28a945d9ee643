//! A mistake at one line of a `Makefile.in`.

use std::path::Path;

use crate::{Merged, Problem};

/// What is wrong at a line.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) line: usize,
    pub(super) why: String,
    pub(super) help: String,
}

impl Fault {
    pub(super) fn new(line: usize, why: impl ToString, help: impl ToString) -> Self {
        Self { line, why: why.to_string(), help: help.to_string() }
    }

    pub(super) fn problem(self, tree: &Merged, file: &Path) -> Problem {
        let (host, line) = tree.real_line(file, self.line);
        Problem::new(format_args!("{}:{line} is not valid", host.display()), self.why, self.help)
    }
}
