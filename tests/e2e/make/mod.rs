//! kbh in the place of make: its command line, its goals and the user's files.

pub(crate) mod command_line;
pub(crate) mod exported;
pub(crate) mod external_modules;
pub(crate) mod found_files;
pub(crate) mod found_programs;
pub(crate) mod goals;
pub(crate) mod habits;
pub(crate) mod in_tree;
pub(crate) mod indexes;
pub(crate) mod install;
pub(crate) mod invocation;
pub(crate) mod object_tree;
pub(crate) mod outside;
pub(crate) mod own_files;
pub(crate) mod packages;
pub(crate) mod users_day;
