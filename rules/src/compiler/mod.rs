//! The C compiler's options, and what its inputs can name.

pub mod includes;
pub mod options;
pub(crate) mod piped;
pub mod symbols;
