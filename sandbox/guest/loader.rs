//! The program that every `execve` in the portable sandbox really starts. It asks the tracer what was meant, and then
//! loads that, or acts as the shim.
//!
//! Linux would look for a program's interpreter on the host, and would show a script its host path.

#![no_std]
#![no_main]

mod elf;
#[allow(dead_code)]
mod protocol;
#[allow(dead_code)]
mod resident;
#[allow(dead_code)]
mod system;

use core::arch::{asm, global_asm};

use elf::{EXECUTE, MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, NO_FILE, READ, WRITE};
use protocol::{ASK, LOGGED, RUN_REAL};
use resident::{ARGUMENTS, HAND_OVER, HANDED, LOAD, NUMBER, ORDER, PREPEND, PRIVATE_SIZE, SHARED_SIZE, STUB};
use system::{call, close, exit, number};

const AT_PHDR: usize = 3;
const AT_PHNUM: usize = 5;
const AT_PAGESZ: usize = 6;
const AT_BASE: usize = 7;
const AT_ENTRY: usize = 9;
const AT_EXECFN: usize = 31;

/// This many words are left free below the arguments, for those that a script gets in front of its own.
const ROOM: usize = 16;

#[cfg(target_arch = "x86_64")]
global_asm!(".globl _start", "_start:", "mov rdi, rsp", "sub rsp, {}", "call {}", const 8 * ROOM, sym start);
#[cfg(target_arch = "aarch64")]
global_asm!(".globl _start", "_start:", "mov x0, sp", "sub sp, sp, {}", "bl {}", const 8 * ROOM, sym start);

/// What the kernel has left on the stack: `argc`, the arguments, the environment, and the auxiliary vector.
struct Stack(*mut usize);

unsafe extern "C" fn start(stack: *mut usize) -> ! {
    // SAFETY: the stack is the kernel's own.
    unsafe { obey(&Stack(stack)) };
    let text = b"kbh: the portable sandbox cannot start a program\n";
    // SAFETY: the text is that long.
    unsafe { call::<0>(number::WRITE, [2, text.as_ptr() as usize, text.len(), 0]) };
    exit(126)
}

/// Carries out the tracer's orders. It returns only if one fails.
unsafe fn obey(stack: &Stack) -> Option<()> {
    // SAFETY: nothing is mapped at the resident addresses yet, and the tracer ends each string of an order with a NUL.
    unsafe {
        let own_path = *stack.auxiliary(AT_EXECFN)?;
        let own = elf::open(own_path)?;
        elf::map([STUB, SHARED_SIZE, READ | EXECUTE, MAP_PRIVATE | MAP_FIXED, own, SHARED_SIZE])?;
        elf::map([
            ARGUMENTS,
            PRIVATE_SIZE,
            READ | WRITE,
            MAP_PRIVATE | MAP_FIXED | MAP_ANONYMOUS,
            NO_FILE,
            0,
        ])?;
        close(own);
        let (arguments, environment) = (stack.0.add(1), stack.environment() as usize);
        if *stack.0 > 0 {
            (ARGUMENTS as *mut [usize; 2]).write([*arguments, after(*arguments.add(*stack.0 - 1))]);
        }
        loop {
            let answer = usize::try_from(call::<0>(number::GETPRIORITY, [ASK as usize, ORDER, 0, 0])).ok()?;
            match (answer & !NUMBER, answer & NUMBER) {
                (HAND_OVER, socket) => hand_over(socket),
                (LOAD, _) => return run(stack),
                (PREPEND, count @ ..ROOM) => {
                    let (first, mut word) = (arguments.add((*stack.0).min(1)).sub(count), ORDER);
                    for index in 0..count {
                        *first.add(index) = word;
                        word = after(word);
                    }
                    call::<LOGGED>(number::EXECVE, [own_path, first as usize, environment, 0]);
                    return None;
                }
                (0, RUN_REAL) => {
                    call::<0>(number::EXECVE, [ORDER, arguments as usize, environment, 0]);
                    exit(126)
                }
                (_, status) => exit(status),
            }
        }
    }
}

/// Returns the address that follows the NUL of a string.
unsafe fn after(mut string: usize) -> usize {
    // SAFETY: the caller gives a C string. An ordinary loop would become a call of `strlen`.
    while unsafe { (string as *const u8).read_volatile() } != 0 {
        string += 1;
    }
    string + 1
}

impl Stack {
    unsafe fn environment(&self) -> *mut usize {
        // SAFETY: `argc` arguments and a null follow `argc`.
        unsafe { self.0.add(*self.0 + 2) }
    }

    /// Finds the value with this `key` in the auxiliary vector.
    unsafe fn auxiliary(&self, key: usize) -> Option<*mut usize> {
        // SAFETY: the environment and the vector each end with a zero.
        unsafe {
            let variables = (0..).take_while(|&index| *self.environment().add(index) != 0).count();
            let pairs = (0..).map(|index| self.environment().add(variables + 1 + 2 * index));
            pairs.take_while(|&pair| *pair != 0).find(|&pair| *pair == key).map(|pair| pair.add(1))
        }
    }
}

/// Loads the program of the order, and jumps to it with the stack that Linux would have given it.
unsafe fn run(stack: &Stack) -> Option<()> {
    const PR_SET_NAME: usize = 15;
    const GROWS_DOWN: usize = 0x0100_0000;
    // SAFETY: the order holds four strings. The program takes over the process, and never comes back.
    unsafe {
        let spelled = after(ORDER);
        let host = after(spelled);
        let (interpreter, page) = (after(host), *stack.auxiliary(AT_PAGESZ)?);
        let program = elf::load(host, page)?;
        let mut entry = program.entry;
        if *(interpreter as *const u8) != 0 {
            let interpreter = elf::load(interpreter, page)?;
            (*stack.auxiliary(AT_BASE)?, entry) = (interpreter.bias, interpreter.entry);
        }
        *stack.auxiliary(AT_PHDR)? = program.segments;
        *stack.auxiliary(AT_PHNUM)? = program.segment_count;
        *stack.auxiliary(AT_ENTRY)? = program.entry;
        *stack.auxiliary(AT_EXECFN)? = spelled;
        if program.executes_stack {
            let access = READ | WRITE | EXECUTE | GROWS_DOWN;
            call::<0>(number::MPROTECT, [stack.0 as usize & !(page - 1), page, access, 0]);
        }
        let name = (spelled..host).rfind(|&at| *(at as *const u8) == b'/').map_or(spelled, |slash| slash + 1);
        call::<0>(number::PRCTL, [PR_SET_NAME, name, 0, 0]);
        // The register that is cleared would name a function to call at exit.
        #[cfg(target_arch = "x86_64")]
        asm!("mov rsp, {}", "jmp {}", in(reg) stack.0, in(reg) entry, in("rdx") 0, options(noreturn));
        #[cfg(target_arch = "aarch64")]
        asm!("mov sp, {}", "br {}", in(reg) stack.0, in(reg) entry, in("x0") 0_usize, options(noreturn));
    }
}

/// Sends the descriptors that the tracer needs down `socket`, and closes that.
fn hand_over(socket: usize) {
    /// A `struct cmsghdr` with its data.
    #[repr(C)]
    struct Rights {
        length: usize,
        level_and_kind: [i32; 2],
        fds: [i32; HANDED.len()],
    }
    const F_GETFD: usize = 1;
    const SOL_SOCKET_AND_SCM_RIGHTS: [i32; 2] = [1, 1];
    let mut rights = Rights { length: 16, level_and_kind: SOL_SOCKET_AND_SCM_RIGHTS, fds: HANDED };
    // SAFETY: it takes no pointer.
    let is_open = |fd: usize| fd != socket && unsafe { call::<0>(number::FCNTL, [fd, F_GETFD, 0, 0]) } >= 0;
    let (open, mut sent) = (HANDED.iter().enumerate().filter(|(_, fd)| is_open(**fd as usize)), 0_u8);
    for (place, (bit, &fd)) in rights.fds.iter_mut().zip(open) {
        *place = fd;
        sent |= 1 << bit;
        rights.length += size_of::<i32>();
    }
    let data = [&raw const sent as usize, 1];
    let message = [0, 0, data.as_ptr() as usize, 1, &raw const rights as usize, rights.length, 0];
    // SAFETY: `message` is a `struct msghdr`, and all that it points to outlives the call.
    unsafe { call::<0>(number::SENDMSG, [socket, message.as_ptr() as usize, 0, 0]) };
    close(socket);
}
