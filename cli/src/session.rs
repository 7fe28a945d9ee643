//! Opens the engine for a command, and has a signal stop it in good order.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use kbh_engine::remote::Remote;
use kbh_engine::{Options, Session};
use signal_hook::consts::{SIGINT, SIGTERM};

pub(crate) fn options(store: PathBuf, jobs: Option<NonZeroU16>) -> Options {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    Options {
        store,
        jobs: jobs.map_or_else(cores, |jobs| jobs.get().into()),
        keep_going: false,
        replan: false,
    }
}

pub(crate) fn open(options: Options) -> Result<Arc<Session>> {
    open_with(options, Remote::default())
}

pub(crate) fn open_with(options: Options, remote: Remote) -> Result<Arc<Session>> {
    let session = Arc::new(Session::open_with(options, remote)?);
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
    let interrupted = Arc::downgrade(&session);
    std::thread::spawn(move || {
        for _ in signals.forever() {
            match interrupted.upgrade() {
                Some(session) => session.interrupt(),
                None => std::process::exit(crate::INTERRUPTED.into()),
            }
        }
    });
    Ok(session)
}
