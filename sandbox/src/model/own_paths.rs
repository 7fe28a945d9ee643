//! The paths of the view that the sandbox fills itself.

/// No such file exists. A call of `getrandom` that may be for a key is reported as a read of it.
pub const GETRANDOM: &str = "/dev/getrandom";

/// Nothing in these comes from the [`Layout`](crate::Layout).
pub const OWN_PATHS: [&str; 5] = ["/tmp", "/dev", "/proc", "/kbh", PRELOAD];

/// The file that makes the dynamic loader load the logger. The loader of each new program looks for it.
pub const PRELOAD: &str = "/etc/ld.so.preload";
/// Each command has a `/tmp` of its own, so a layout cannot put anything there. What it puts in this directory is
/// mounted in each command's `/tmp` too.
pub const SHOWN_TMP: &str = "/host/tmp";
pub(crate) const SHIM: &str = "/kbh/shim";
/// AddressSanitizer refuses to start unless the first library that is loaded has `libasan.so` in its path.
pub(crate) const LOGGER: &str = "/kbh/logger-before-libasan.so";

/// The host's devices that the view has.
pub(crate) const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];
/// The links in `/dev`, with their targets.
pub const DEVICE_LINKS: &[(&str, &str)] = &[
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/shm", "/tmp"),
];
