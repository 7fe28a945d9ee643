//! Asks for huge pages in the tools that use much memory, which wins back the time that tracing costs.
//!
//! A compile touches some ten thousand new pages and objtool a gigabyte, and most distributions give huge pages only on request.
//! If the machine has them turned off, the requests do nothing.

use core::ffi::{c_int, c_void};
use core::hint::black_box;

use crate::system::{PROT_READ_WRITE, call, mmap, number};

const HUGE_PAGE: usize = 2 << 20;
/// This is the most that `malloc` can be told to set aside. What is not touched costs no memory.
const HEAP: c_int = c_int::MAX;
/// A program that outgrows that heap gets more in steps of this size, and maps larger blocks by themselves.
const LATER_STEP: c_int = 32 << 20;
/// The heap that a program may have already cannot hold a block of this size.
const MORE_THAN_AT_START: usize = 256 << 10;
/// `malloc` writes less than this beside a block.
const BOOKKEEPING: usize = 64;
const M_TRIM_THRESHOLD: c_int = -1;
const M_TOP_PAD: c_int = -2;
const M_MMAP_THRESHOLD: c_int = -3;
const MADV_HUGEPAGE: usize = 14;
const MAP_PRIVATE_ANONYMOUS: usize = 0x22;
const MAP_NORESERVE: usize = 0x4000;

unsafe extern "C" {
    safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    safe fn malloc(size: usize) -> *mut c_void;
    safe fn getpagesize() -> c_int;
    fn free(block: *mut c_void);
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = prepare_heap;

/// Says whether the program gains from huge pages, and is known to write the same whatever its heap holds.
fn is_large_tool() -> bool {
    let name = crate::program_name();
    let without_prefix = name.rsplit(|&byte| byte == b'-').next();
    matches!(without_prefix, Some(b"ld" | b"ld.bfd"))
        || matches!(name, b"cc1" | b"conf" | b"genksyms" | b"objtool" | b"xz")
}

/// Says whether memory that is never touched is free. It is not under `ulimit -v`, or with `vm.overcommit_memory` set to 2.
fn is_address_space_free() -> bool {
    const VAST: usize = 256 << 30;
    // SAFETY: the mapping is a new one, and nothing else is unmapped.
    unsafe {
        let place = mmap([0, VAST, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS | MAP_NORESERVE, usize::MAX, 0]);
        place >= 0 && call::<0>(number::MUNMAP, [place as usize, VAST, 0, 0]) == 0
    }
}

fn advise(start: usize, length: usize) {
    // SAFETY: this advice changes no content.
    unsafe { call::<0>(number::MADVISE, [start, length, MADV_HUGEPAGE, 0]) };
}

/// Has `malloc` grow the heap in one step. Its usual steps are too small for a huge page to fit.
extern "C" fn prepare_heap() {
    // Where pages are larger, a huge one has up to 512 MB, which is far more than most runs need.
    if !(is_large_tool() && getpagesize() == 4096 && is_address_space_free()) {
        return;
    }
    mallopt(M_TRIM_THRESHOLD, -1);
    mallopt(M_MMAP_THRESHOLD, LATER_STEP);
    mallopt(M_TOP_PAD, HEAP);
    let first = black_box(malloc(MORE_THAN_AT_START));
    mallopt(M_TOP_PAD, LATER_STEP);
    if first.is_null() {
        return;
    }
    // `malloc` has written just behind the block, and a range with one small page in it cannot become a huge one.
    let start = (first.addr() + MORE_THAN_AT_START + BOOKKEEPING).next_multiple_of(HUGE_PAGE);
    advise(start, HEAP as usize - HUGE_PAGE);
    // SAFETY: the block is `malloc`'s own.
    unsafe { free(first) };
    // What lies before the first huge page is given away, and never touched.
    black_box(malloc(start - first.addr()));
}

/// Is like `mmap`. GCC's garbage collector gets its memory this way, in pieces of just the size of a huge page.
///
/// # Safety
/// A fixed mapping must not replace memory that is in use.
pub(crate) unsafe fn map(arguments: [usize; 6]) -> isize {
    // SAFETY: the caller vouches for the place.
    let result = unsafe { mmap(arguments) };
    if matches!(arguments, [_, HUGE_PAGE, _, MAP_PRIVATE_ANONYMOUS, ..]) && result >= 0 && is_large_tool() {
        advise(result as usize, HUGE_PAGE);
    }
    result
}
