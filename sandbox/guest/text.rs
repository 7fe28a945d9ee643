//! A string that is put together on the stack.

use core::ffi::CStr;
use core::mem::MaybeUninit;

const CAPACITY: usize = 1024;

pub(crate) struct Text {
    bytes: [MaybeUninit<u8>; CAPACITY],
    length: usize,
}

impl Text {
    pub(crate) fn new() -> Self {
        Self { bytes: [MaybeUninit::uninit(); CAPACITY], length: 0 }
    }

    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the first `length` bytes are written.
        unsafe { core::slice::from_raw_parts_mut(self.bytes.as_mut_ptr().cast(), self.length) }
    }

    /// Appends `bytes`. Like the other methods, it returns `None` if there is no room.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Option<()> {
        let room = self.bytes.get_mut(self.length..self.length + bytes.len())?;
        room.iter_mut().zip(bytes).for_each(|(place, &byte)| *place = MaybeUninit::new(byte));
        self.length += bytes.len();
        Some(())
    }

    /// Appends a C string without its NUL, or nothing for a null pointer.
    pub(crate) unsafe fn push_string(&mut self, string: *const u8) -> Option<()> {
        // SAFETY: the caller gives a C string, or null.
        self.push(if string.is_null() { b"" } else { unsafe { CStr::from_ptr(string.cast()) }.to_bytes() })
    }

    /// Appends the working directory as the kernel has it.
    pub(crate) fn push_working_directory(&mut self) -> Option<()> {
        use crate::system::{call, number};
        let rest = self.bytes.get_mut(self.length..)?;
        let arguments = [rest.as_mut_ptr() as usize, rest.len(), 0, 0];
        // SAFETY: the kernel writes at most `rest.len()` bytes.
        let written = unsafe { call::<{ crate::protocol::LOGGED }>(number::GETCWD, arguments) };
        self.length += usize::try_from(written).ok()?.checked_sub(1)?;
        Some(())
    }

    pub(crate) fn pop(&mut self) {
        self.length = self.length.saturating_sub(1);
    }
}
