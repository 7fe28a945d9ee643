//! All that kbh knows about make and Kbuild. It runs nothing, and holds no table of kernel
//! versions, architectures or compiler flags.

mod base;
pub mod command;
mod compat;
mod compressed;
pub mod config;
mod declarative;
mod der;
pub mod diagnostics;
pub mod exported;
pub mod external;
mod flatten;
pub mod goals;
pub mod includes;
pub mod indexes;
pub mod kbuild;
pub mod limits;
mod lineage;
pub mod make;
pub mod make_symbols;
mod merge;
mod merged;
pub mod named;
pub mod needs;
pub mod options;
pub mod outputs;
mod patch;
mod piped;
mod problem;
pub mod programs;
pub mod project;
#[cfg(test)]
mod properties;
mod script;
pub mod secrets;
pub mod series;
mod shadow;
pub mod stamps;
pub mod symbols;
mod text;
mod variables;
pub mod warnings;

pub use base::{Base, Node};
pub use merged::{Merged, Role};
pub use problem::{Problem, suggest};
pub use text::read_text;
pub use variables::{Assignment, Variables};
