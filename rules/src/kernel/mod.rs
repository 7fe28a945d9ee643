//! Kbuild's conventions: its targets, its configuration and its external modules.

pub mod config;
pub mod exported;
pub mod external;
pub mod goals;
pub mod indexes;
pub mod kbuild;
pub mod named;
pub mod needs;
pub mod outputs;
pub mod project;
pub mod selection;
