//! Prints the engine's log on standard error, as far as `KBH_LOG` asks for it.

use kbh_engine::Problem;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

const VARIABLE: &str = "KBH_LOG";

/// Starts the log if the variable is set.
pub(crate) fn start() -> Result<(), Problem> {
    let Some(text) = std::env::var_os(VARIABLE).filter(|text| !text.is_empty()) else { return Ok(()) };
    let filter = text.to_str().and_then(parse).ok_or_else(|| {
        Problem::new(
            format_args!("{VARIABLE} is not a log level"),
            format_args!("it is {text:?}"),
            "write info, debug or trace, or give one part its own level, as in info,kbh_engine::action=trace",
        )
    })?;
    let format = tracing_subscriber::fmt::layer().with_timer(tracing_subscriber::fmt::time::uptime());
    tracing_subscriber::registry()
        .with(format.with_writer(std::io::stderr).log_internal_errors(false))
        .with(filter)
        .init();
    Ok(())
}

/// Only kbh's own modules can be turned on. The HTTP libraries would log headers, and so the cache's token.
fn parse(text: &str) -> Option<Targets> {
    text.split(',').try_fold(Targets::new(), |targets, part| {
        let (module, level) = part.split_once('=').unwrap_or(("kbh", part));
        let level: LevelFilter = level.trim().parse().ok()?;
        module.trim().starts_with("kbh").then(|| targets.with_target(module.trim(), level))
    })
}
