//! All that kbh knows about make and Kbuild. It runs nothing, and holds no table of kernel
//! versions, architectures or compiler flags.
//!
//! The modules are layers: each imports only those that are declared before it.

mod input;

mod shell;

mod compiler;

mod gnu_make;

mod tree;

mod kernel;

mod messages;

pub mod secrets;

mod makefile_in;

mod compat;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod properties;

pub use compiler::{conditionals, headers, includes, options, symbols};
pub use gnu_make::variables::{Assignment, Variables};
pub use gnu_make::{command, make, make_symbols, references};
pub use input::limits;
pub use input::problem::{Problem, suggest};
pub use input::text::read_text;
pub use kernel::{
    config, exported, external, goals, indexes, kbuild, named, needs, outputs, project, selection,
};
pub use messages::{diagnostics, warnings};
pub use shell::{programs, stamps};
pub use tree::base::{Base, Node};
pub use tree::merged::{Merged, Role};
pub use tree::series;
