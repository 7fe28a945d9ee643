//! The commands other than `build` and `make`.

pub(crate) mod attend;
pub(crate) mod check;
pub(crate) mod check_input;
pub(crate) mod check_lines;
pub(crate) mod check_verdicts;
pub(crate) mod doctor;
pub(crate) mod errors;
pub(crate) mod impact;
pub(crate) mod manual;
pub(crate) mod pages;
pub(crate) mod query;
pub(crate) mod reporting;
pub(crate) mod store;
pub(crate) mod testing;
pub(crate) mod upgrade;
pub(crate) mod watch;
pub(crate) mod why;
