//! Turns make's `-j`, `-l` and a parent's jobserver into kbh's job slots.

use std::ffi::OsStr;
use std::fs::File;
use std::num::NonZeroU16;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::PathBuf;

use kbh_engine::{Problem, Throttle};

use crate::args::make::MakeLine;
use crate::output::terminal::{WARNING, say_once};

/// Returns the most jobs to run at once, where `None` means one for each core, and what else must allow each.
pub(super) fn limits(line: &MakeLine) -> Result<(Option<NonZeroU16>, Throttle), Problem> {
    let mut throttle = Throttle::default();
    (throttle.load, throttle.job_server) = (line.load, line.job_server.as_deref().and_then(open_job_server));
    let jobs = match line.jobs.as_deref() {
        _ if line.job_server.is_some() && throttle.job_server.is_none() => {
            say_once(format_args!(
                "{WARNING}: the parent make's jobserver is closed, so one job runs at a time; put + before the recipe"
            ));
            Some(NonZeroU16::MIN)
        }
        None => line.job_server.is_none().then_some(NonZeroU16::MIN),
        Some(text) if text.is_empty() => None,
        Some(text) => Some(text.to_str().and_then(|text| text.parse().ok()).ok_or_else(|| {
            Problem::new(
                format_args!("-j{} is not a number of jobs", text.display()),
                "it must be from 1 to 65535",
                "correct it",
            )
        })?),
    };
    Ok((jobs, throttle))
}

/// Opens the pipe that `--jobserver-auth` names: `fifo:PATH`, or two descriptors that kbh has inherited.
fn open_job_server(name: &OsStr) -> Option<File> {
    let path: PathBuf = match name.as_bytes().strip_prefix(b"fifo:") {
        Some(path) => OsStr::from_bytes(path).into(),
        None => format!("/proc/self/fd/{}", name.to_str()?.split_once(',')?.0.parse::<u16>().ok()?).into(),
    };
    path.metadata().ok().filter(|meta| meta.file_type().is_fifo())?;
    // Opening it anew gives kbh flags of its own, so the parent's reads go on blocking.
    File::options()
        .read(true)
        .write(true)
        .custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32)
        .open(path)
        .ok()
}
