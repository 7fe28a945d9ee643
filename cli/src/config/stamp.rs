//! `--stamp`: gives a build the version and the timestamp of its base tree's git commit.

use kbh_engine::release::Commit;
use kbh_engine::{Problem, Settings};

const VARIABLE: &str = "LOCALVERSION=";

/// Adds `-g` and the revision to `LOCALVERSION`, with `-dirty` if a tracked file has changed.
pub(crate) fn apply(settings: &mut Settings) -> Result<(), Problem> {
    let (Commit { id, is_dirty }, time) = Commit::with_time(settings).map_err(|problem| {
        Problem::new(
            format_args!("--stamp finds no git revision for {}", settings.source.display()),
            problem.why,
            "build from a git checkout, or give LOCALVERSION= and SOURCE_DATE_EPOCH yourself",
        )
    })?;
    let stamp = format!("-g{id:.12}{}", if is_dirty { "-dirty" } else { "" });
    let own =
        settings.variables.iter().rfind(|word| word.as_encoded_bytes().starts_with(VARIABLE.as_bytes()));
    let mut variable = own.cloned().unwrap_or_else(|| VARIABLE.into());
    // A command that goes on from a stamped build has inherited it.
    if !variable.as_encoded_bytes().ends_with(stamp.as_bytes()) {
        variable.push(stamp);
        settings.variables.push(variable);
    }
    settings.source_date_epoch = Some(time.into());
    Ok(())
}
