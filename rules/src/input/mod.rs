//! Reading the files that a user gives, and saying what is wrong with them.

pub(crate) mod compressed;
pub mod limits;
pub(crate) mod problem;
pub(crate) mod text;
