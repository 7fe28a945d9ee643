//! The C compiler's options, and what its inputs can name.

mod condition;
pub mod conditionals;
pub mod headers;
pub mod includes;
mod lines;
pub mod options;
mod outline;
pub(crate) mod piped;
pub mod symbols;
mod vocabulary;
