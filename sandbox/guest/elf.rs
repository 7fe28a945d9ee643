//! Maps an ELF program into memory, as Linux would. The tracer has checked that it is one for this machine.

use core::mem::MaybeUninit;

use crate::protocol::LOGGED;
use crate::system::{AT_FDCWD, O_CLOEXEC, call, close, mmap, number};

pub(crate) const READ: usize = 1;
pub(crate) const WRITE: usize = 2;
pub(crate) const EXECUTE: usize = 4;
pub(crate) const MAP_PRIVATE: usize = 0x2;
pub(crate) const MAP_FIXED: usize = 0x10;
pub(crate) const MAP_ANONYMOUS: usize = 0x20;
const MAP_FIXED_NOREPLACE: usize = 0x10_0000;
pub(crate) const NO_FILE: usize = usize::MAX;

const ET_EXEC: u16 = 2;
const PT_LOAD: u32 = 1;
const PT_GNU_STACK: u32 = 0x6474_e551;
const MOST_SEGMENTS: usize = 128;

#[repr(C)]
struct Header {
    _identity: [u8; 16],
    kind: u16,
    _machine_and_version: [u16; 3],
    entry: usize,
    segments_offset: usize,
    _sections_offset_flags_and_sizes: [u32; 4],
    segment_count: u16,
    _sections: [u16; 3],
}

#[repr(C)]
struct Segment {
    kind: u32,
    flags: u32,
    offset: usize,
    address: usize,
    _physical_address: usize,
    file_size: usize,
    memory_size: usize,
    _alignment: usize,
}

/// A program in memory.
pub(crate) struct Image {
    /// How far it lies from the addresses that it was linked to.
    pub(crate) bias: usize,
    pub(crate) entry: usize,
    pub(crate) segments: usize,
    pub(crate) segment_count: usize,
    pub(crate) executes_stack: bool,
}

/// Opens the host's `path`, unseen by the tracer.
///
/// # Safety
/// `path` must be a C string.
pub(crate) unsafe fn open(path: usize) -> Option<usize> {
    // SAFETY: the caller vouches for the path.
    usize::try_from(unsafe { call::<LOGGED>(number::OPENAT, [AT_FDCWD, path, O_CLOEXEC, 0]) }).ok()
}

/// Like `mmap`, and returns the address.
///
/// # Safety
/// A fixed mapping must not replace memory that is in use.
pub(crate) unsafe fn map(arguments: [usize; 6]) -> Option<usize> {
    // SAFETY: the caller vouches for the place.
    usize::try_from(unsafe { mmap(arguments) }).ok()
}

/// Loads the program at the host's `path`. `page` is the size of a page.
///
/// # Safety
/// `path` must be a C string.
pub(crate) unsafe fn load(path: usize, page: usize) -> Option<Image> {
    let mut header = MaybeUninit::<Header>::uninit();
    let mut table = MaybeUninit::<[Segment; MOST_SEGMENTS]>::uninit();
    // SAFETY: both structures are plain numbers, and are used only as far as they have been read. Each segment is
    // mapped inside the range that was free and has been reserved for all of them.
    unsafe {
        let fd = open(path)?;
        let read = |to: usize, size: usize, offset: usize| {
            (call::<0>(number::PREAD, [fd, to, size, offset]) == size as isize).then_some(())
        };
        read(header.as_mut_ptr() as usize, size_of::<Header>(), 0)?;
        let header = header.assume_init_ref();
        let count = Some(usize::from(header.segment_count)).filter(|&count| count <= MOST_SEGMENTS)?;
        read(table.as_mut_ptr() as usize, count * size_of::<Segment>(), header.segments_offset)?;
        let all = core::slice::from_raw_parts(table.as_ptr().cast::<Segment>(), count);
        let loaded = || all.iter().filter(|segment| segment.kind == PT_LOAD);

        let low = loaded().map(|segment| segment.address).min()? & !(page - 1);
        let high = loaded().map(|segment| segment.address.saturating_add(segment.memory_size)).max()?;
        let (wanted, fixed) = if header.kind == ET_EXEC { (low, MAP_FIXED_NOREPLACE) } else { (0, 0) };
        let start = map([wanted, high - low, 0, MAP_PRIVATE | MAP_ANONYMOUS | fixed, NO_FILE, 0])?;
        let bias = start.wrapping_sub(low);
        loaded().try_for_each(|segment| place(segment, fd, bias, page))?;
        close(fd);

        let table_in = |segment: &Segment| {
            let within = header.segments_offset.checked_sub(segment.offset)?;
            (within < segment.file_size).then_some(segment.address + within)
        };
        Some(Image {
            bias,
            entry: bias.wrapping_add(header.entry),
            segments: bias.wrapping_add(loaded().find_map(table_in).unwrap_or(0)),
            segment_count: count,
            executes_stack: all.iter().any(|segment| segment.kind == PT_GNU_STACK && segment.flags & 1 != 0),
        })
    }
}

/// Maps one segment of the file `fd`, and zeroes for what the file lacks of it.
unsafe fn place(segment: &Segment, fd: usize, bias: usize, page: usize) -> Option<()> {
    let flag = |bit: u32, access: usize| if segment.flags & bit == 0 { 0 } else { access };
    let access = flag(4, READ) | flag(2, WRITE) | flag(1, EXECUTE);
    let address = bias.wrapping_add(segment.address);
    let (start, end) = (address & !(page - 1), address + segment.memory_size);
    let (file_end, mut mapped) = (address + segment.file_size.min(segment.memory_size), start);
    // SAFETY: the caller has reserved the range, and only a writable part of it is written.
    unsafe {
        if file_end > address {
            let offset = segment.offset.checked_sub(address - start)?;
            map([start, file_end - start, access, MAP_PRIVATE | MAP_FIXED, fd, offset])?;
            mapped = (file_end + page - 1) & !(page - 1);
            if end > file_end && access & WRITE != 0 {
                // An ordinary loop would become a call of `memset`, which this program does not have.
                (file_end..mapped).for_each(|byte| (byte as *mut u8).write_volatile(0));
            }
        }
        if end > mapped {
            map([mapped, end - mapped, access, MAP_PRIVATE | MAP_FIXED | MAP_ANONYMOUS, NO_FILE, 0])?;
        }
    }
    Some(())
}
