//! Answers questions about the last build of an object tree, from its ledger and the store's records.
//!
//! Answers are for people and for JSON, so their paths are text; a byte that is no UTF-8 shows as U+FFFD.

mod cause;
mod deps;
mod impact;
mod index;
mod inquiry;
mod show;
mod tools;
mod why;

pub use crate::model::plan_reason::Planning;
pub use cause::Cause;
pub use deps::{Graph, Reach};
pub use impact::Impact;
pub use inquiry::{Inquiry, Row};
pub use show::{Details, Input, Output};
pub use tools::CompileCommand;
pub use why::{Comparison, Explanation, Parting, Root};
