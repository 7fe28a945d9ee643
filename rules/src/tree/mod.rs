//! The merged source tree: a base, with shadows and patches laid over it.

pub(crate) mod base;
pub(crate) mod flatten;
pub(crate) mod lineage;
pub(crate) mod merge;
pub(crate) mod merged;
pub(crate) mod not_source;
pub(crate) mod patch;
pub mod series;
pub(crate) mod shadow;
