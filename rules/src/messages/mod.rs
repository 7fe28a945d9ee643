//! The compiler's messages.

pub mod diagnostics;
pub mod warnings;
