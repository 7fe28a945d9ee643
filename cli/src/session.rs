//! Opens the engine for a command, and has a signal stop it in good order.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use anyhow::Result;
use indicatif::BinaryBytes;
use kbh_engine::remote::Remote;
use kbh_engine::{Options, Session};
use signal_hook::consts::{SIGINT, SIGTERM, SIGTSTP};
use signal_hook::low_level::emulate_default_handler;

use crate::args::Sandbox;
use crate::config::environment;
use crate::output::exit;
use crate::output::terminal::{WARNING, print_error};

/// The session that a signal is to stop. `kbh make` opens one for each of its steps.
static CURRENT: Mutex<Option<Weak<Session>>> = Mutex::new(None);

pub(crate) fn options(store: PathBuf, jobs: Option<NonZeroU16>) -> Options {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    Options {
        store,
        jobs: jobs.map_or_else(cores, |jobs| jobs.get().into()),
        keep_going: false,
        replan: false,
    }
}

pub(crate) fn open(options: Options, sandbox: Sandbox) -> Result<Arc<Session>> {
    open_with(options, sandbox, Remote::default())
}

pub(crate) fn open_with(options: Options, sandbox: Sandbox, remote: Remote) -> Result<Arc<Session>> {
    let required = environment::sandbox(sandbox)?;
    watch_signals()?;
    let session = Arc::new(Session::open_with(options, remote)?);
    required.into_iter().for_each(|kind| session.require_sandbox(kind));
    *CURRENT.lock().unwrap_or_else(PoisonError::into_inner) = Some(Arc::downgrade(&session));
    Ok(session)
}

/// Call this before a store is opened, so that Ctrl-Z never finds this process with one of its locks.
pub(crate) fn watch_signals() -> Result<()> {
    static IS_WATCHED: AtomicBool = AtomicBool::new(false);
    if IS_WATCHED.swap(true, Relaxed) {
        return Ok(());
    }
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGTSTP])?;
    std::thread::Builder::new().spawn(move || {
        for signal in signals.forever() {
            if signal == SIGTSTP {
                kbh_engine::without_shared_locks(|| drop(emulate_default_handler(signal)));
                continue;
            }
            match CURRENT.lock().unwrap_or_else(PoisonError::into_inner).as_ref().and_then(Weak::upgrade) {
                Some(session) => session.interrupt(),
                None => std::process::exit(exit::INTERRUPTED.into()),
            }
        }
    })?;
    Ok(())
}

/// Shrinks the store if it has grown past `limit`. The build has its result by now, so a failure here is
/// only a warning.
pub(crate) fn keep_below(session: &Session, limit: u64) {
    match session.keep_store_below(limit) {
        Ok(Some(done)) if done.removed_bytes > 0 => print_error(format_args!(
            "kbh: the store passed {}; removed {} of old or bulky results",
            BinaryBytes(limit),
            BinaryBytes(done.removed_bytes)
        )),
        Ok(_) => {}
        Err(error) => print_error(format_args!("{WARNING}: {error}")),
    }
}
