//! The mistakes that depend on the configuration, and so are found by the global makefile while make reads it.

use std::path::Path;

use bstr::ByteSlice;

use crate::makefile_in::GLOBAL;
use crate::makefile_in::fault::Fault;
use crate::{Merged, Problem};

/// A phrase of each such `$(error)` in `between.mk` and `after.mk`, with the remedy.
const REMEDIES: [(&str, &str); 3] = [
    (" has no source: ", "check the name, or say what it is made of with objlink()"),
    ("no link_subdirs() leads to", "add one to the Makefile.in of a directory above"),
    ("it closes a cycle: ", "remove one of those steps"),
];

impl Merged {
    /// The mistake in a `Makefile.in` at which make stopped, given what it printed on standard error.
    pub fn refusal(&self, errors: &[u8]) -> Option<Problem> {
        if !self.is_generated(Path::new(GLOBAL)) {
            return None;
        }
        errors.lines().find_map(|line| {
            let line = line.to_str_lossy();
            let (number, why) = line.strip_prefix("/src/Makefile:")?.split_once(": *** ")?;
            let (_, help) = REMEDIES.iter().find(|(phrase, _)| why.contains(phrase))?;
            let fault = Fault::new(number.parse().ok()?, why.strip_suffix(".  Stop.")?, help);
            Some(fault.problem(self, Path::new(GLOBAL)))
        })
    }
}
