//! When make is started, and what is spared when it is not.

pub(crate) mod drivers;
pub(crate) mod explain;
pub(crate) mod kconfig;
pub(crate) mod link_chain;
pub(crate) mod replay;
pub(crate) mod sub_makes;
