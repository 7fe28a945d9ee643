//! The two streams on which a command prints.

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    /// Returns the number of the stream's file descriptor.
    pub fn number(self) -> i32 {
        self as i32 + 1
    }
}
