//! The data that every other layer speaks of, and the formats in which it is stored.

pub(crate) mod body;
pub(crate) mod codec;
pub(crate) mod error;
pub(crate) mod fact;
pub(crate) mod graph;
pub(crate) mod id_set;
pub(crate) mod log;
pub(crate) mod mark;
pub(crate) mod notes;
pub(crate) mod page;
pub(crate) mod path;
pub(crate) mod plan_reason;
pub(crate) mod privacy;
pub(crate) mod randomness;
pub(crate) mod record;
pub(crate) mod report;
pub(crate) mod request;
pub(crate) mod sought;
pub(crate) mod sub_make;
pub(crate) mod summary;
pub(crate) mod tables;
