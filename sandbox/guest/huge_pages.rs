//! Asks for huge pages for GCC's memory, which wins back much of the time that tracing costs.
//!
//! A compile touches some ten thousand new pages, and most distributions give huge ones only on request. If the machine
//! has them turned off, the requests do nothing.

use core::ffi::{c_int, c_void};

use crate::system::{call, number};

const HUGE_PAGE: usize = 2 << 20;
/// This much heap is enough for most compiles. What is not touched costs no memory.
const HEAP: c_int = 32 << 20;
const MADV_HUGEPAGE: usize = 14;
const MAP_PRIVATE_ANONYMOUS: usize = 0x22;
const M_TOP_PAD: c_int = -2;
const M_MMAP_THRESHOLD: c_int = -3;

unsafe extern "C" {
    safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    safe fn malloc(size: usize) -> *mut c_void;
    fn free(block: *mut c_void);
    fn sbrk(increment: isize) -> usize;
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = prepare_heap;

fn is_compiler() -> bool {
    crate::program_name() == b"cc1"
}

fn advise(start: usize, length: usize) {
    // SAFETY: this advice changes no content.
    unsafe { call::<0>(number::MADVISE, [start, length, MADV_HUGEPAGE, 0]) };
}

/// Has `malloc` grow the heap in one step. Its usual steps are too small for a huge page to fit.
extern "C" fn prepare_heap() {
    if !is_compiler() {
        return;
    }
    // Setting the first stops `malloc` from raising the second by itself.
    mallopt(M_TOP_PAD, HEAP);
    mallopt(M_MMAP_THRESHOLD, HEAP);
    // SAFETY: the block is `malloc`'s own, and `sbrk` is only asked where the heap ends.
    let (start, end) = unsafe {
        let start = sbrk(0);
        free(core::hint::black_box(malloc(HUGE_PAGE)));
        (start, sbrk(0))
    };
    if let Some(start) = start.checked_next_multiple_of(HUGE_PAGE).filter(|&start| start < end) {
        advise(start, end - start);
    }
}

/// Is like `mmap`. GCC's garbage collector gets its memory this way, in pieces of just the size of a huge page.
///
/// # Safety
/// A fixed mapping must not replace memory that is in use.
pub(crate) unsafe fn map(arguments: [usize; 6]) -> isize {
    // SAFETY: the caller vouches for the place.
    let result = unsafe { crate::system::mmap(arguments) };
    if matches!(arguments, [_, HUGE_PAGE, _, MAP_PRIVATE_ANONYMOUS, ..]) && result >= 0 && is_compiler() {
        advise(result as usize, HUGE_PAGE);
    }
    result
}
