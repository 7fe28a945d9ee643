//! `kbh release`.

use std::ffi::OsString;

use anyhow::Result;
use kbh_engine::{LastBuild, release};

use crate::args::{Inputs, Release};
use crate::config::settings::{Exports, Wishes};
use crate::config::{environment, keys, settings};
use crate::output::exit;
use crate::output::terminal::{Terminal, print_error};
use crate::session;

pub(crate) fn run(Release { folder, words, signing_key, inputs }: &Release) -> Result<u8> {
    let mut attestation = release::Attestation::default();
    attestation.signing = signing_key.as_deref().map(keys::secret).transpose()?;
    settings::only_variables(words)?;
    release::check_free(folder)?;
    let (late, early): (Vec<_>, Vec<_>) =
        words.iter().cloned().partition(|word| release::is_for_modules(word));
    let builds = describes_a_build(inputs, &early);
    let exported = if builds { Exports::Named } else { Exports::Unread };
    let (variants, store) = settings::for_build(inputs, &early, Wishes { exported, ..Wishes::default() })?;
    let (mut settings, limit) = (settings::only(variants)?, environment::store_limit()?);
    let mut options = session::options(store, inputs.jobs);
    if !builds {
        let last = LastBuild::of_kernel(&settings.out)?;
        (settings, options.store) = (last.settings, inputs.trees.place.store.clone().unwrap_or(last.store));
    }
    attestation.commit = release::Commit::of(&settings);
    let (session, terminal) = (session::open(options, inputs.sandbox)?, Terminal::quiet());
    let release = || {
        let outcome = builds.then(|| session.build(&settings, &terminal));
        match outcome.map(|outcome| (outcome.ok, outcome.error)) {
            Some((_, Some(error))) => Err(error),
            Some((false, None)) => Ok(None),
            _ => session.release_with(&settings, &late, folder, &attestation, &terminal),
        }
    };
    let names = release();
    terminal.bar.finish_and_clear();
    let Some(names) = names? else { return Ok(exit::FAILED) };
    session::keep_below(&session, limit);
    print_error(format_args!("kbh: released into {}: {}", folder.display(), names.join(" ")));
    Ok(0)
}

fn describes_a_build(inputs: &Inputs, variables: &[OsString]) -> bool {
    let Inputs { trees, config, tools, input, secret, stamp, .. } = inputs;
    let has_lists = [&trees.shadow, config, &tools.tools, input, secret].iter().any(|list| !list.is_empty());
    let has_variables = variables.iter().any(|word| !word.as_encoded_bytes().starts_with(b"O="));
    has_lists
        || has_variables
        || *stamp
        || trees.source.is_some()
        || trees.rev.is_some()
        || tools.toolchain.is_some()
        || !trees.place.variant.is_empty()
}
