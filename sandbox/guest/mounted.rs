//! How the logger makes a lookup where the view is mounted: just as the program has asked for it.

use crate::protocol::LOGGED;
use crate::system::call;
use crate::text::Text;

pub(crate) fn push_working_directory(text: &mut Text) -> Option<()> {
    text.push_working_directory()
}

/// Makes the call `number` on the absolute `path`, provided that `announce` succeeds.
pub(crate) unsafe fn look_up(
    number: usize,
    arguments: [usize; 4],
    _path: &[u8],
    announce: impl FnOnce() -> Option<()>,
) -> Option<isize> {
    // SAFETY: the arguments are the program's own, for the same call.
    announce().map(|()| unsafe { call::<LOGGED>(number, arguments) })
}
