//! What a [`Watcher`](crate::Watcher) can learn about a running command.

pub(crate) mod call;
pub(crate) mod process;
pub(crate) mod root;
pub(crate) mod trouble;
pub(crate) mod watcher;
