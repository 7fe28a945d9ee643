//! All that kbh knows about make and Kbuild. It runs nothing, and holds no table of kernel
//! versions, architectures or compiler flags.

pub mod command;
mod compressed;
pub mod config;
mod declarative;
mod der;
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
mod patch;
mod piped;
mod problem;
pub mod programs;
pub mod project;
#[cfg(test)]
mod properties;
mod script;
pub mod secrets;
mod shadow;
pub mod stamps;
pub mod symbols;
mod text;

pub use merged::{Merged, Node, Role};
pub use problem::{Problem, suggest};
pub use text::read_text;
