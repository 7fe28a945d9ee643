//! The exit codes, and which error gives which.

use kbh_engine::Error;

/// The build or the check failed.
pub(crate) const FAILED: u8 = 1;
/// The usage or the input is wrong.
pub(crate) const BAD_INPUT: u8 = 2;
/// This machine cannot run the command.
pub(crate) const BAD_MACHINE: u8 = 3;
pub(crate) const INTERRUPTED: u8 = 130;

/// Returns make's code for one of kbh's. make has only one for every kind of failure.
pub(crate) fn as_make(code: u8) -> u8 {
    if matches!(code, FAILED | BAD_MACHINE) { BAD_INPUT } else { code }
}

pub(crate) fn code_of(error: &Error) -> u8 {
    match error {
        Error::Input(_) => BAD_INPUT,
        Error::Machine(_) | Error::Lost => BAD_MACHINE,
        Error::Interrupted => INTERRUPTED,
    }
}
