//! Starts make, and answers the commands that it asks for.

pub(super) mod driver;
pub(super) mod earlier;
mod idle;
mod lull;
pub(super) mod outcome;
pub(super) mod recording;
pub(super) mod similar;
mod watcher;
