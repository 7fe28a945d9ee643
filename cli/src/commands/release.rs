//! `kbh release`.

use anyhow::Result;
use kbh_engine::{RecordedBuild, Variables, release};

use crate::args::{Inputs, Release};
use crate::config::invocation::{Exports, MakeArguments, Policy};
use crate::config::{environment, invocation, keys};
use crate::output::exit;
use crate::output::terminal::{Terminal, print_error};
use crate::session;

pub(crate) fn run(Release { directory, for_make, signing_key, inputs }: &Release) -> Result<u8> {
    let mut attestation = release::Attestation::default();
    attestation.signing = signing_key.as_deref().map(keys::secret).transpose()?;
    let mut early = invocation::only_variables(for_make)?;
    release::check_free(directory)?;
    let late = release::take_for_modules(&mut early);
    let builds = describes_a_build(inputs, &early);
    let exported = if builds { Exports::Named } else { Exports::Unread };
    let (variants, store) = invocation::resolve(
        inputs,
        MakeArguments { targets: Vec::new(), variables: early },
        Policy { exported, ..Policy::default() },
    )?;
    let (mut invocation, limit) = (invocation::only(variants)?, environment::store_limit()?);
    let mut options = session::options(store, inputs.jobs);
    if !builds {
        let last = RecordedBuild::of_kernel(&invocation.out)?;
        (invocation, options.store) =
            (last.invocation, inputs.trees.place.store.clone().unwrap_or(last.store));
    }
    attestation.commit = invocation.commit();
    let (session, terminal) = (session::open(options, inputs.sandbox)?, Terminal::quiet());
    let release = || {
        let outcome = builds.then(|| invocation.build(&session, &terminal));
        match outcome.map(|outcome| (outcome.ok, outcome.error)) {
            Some((_, Some(error))) => Err(error),
            Some((false, None)) => Ok(None),
            _ => invocation.release(&session, &late, directory, &attestation, &terminal),
        }
    };
    let names = release();
    terminal.bar.finish_and_clear();
    let Some(names) = names? else { return Ok(exit::FAILED) };
    session::keep_below(&session, limit);
    print_error(format_args!("kbh: released into {}: {}", directory.display(), names.join(" ")));
    Ok(0)
}

fn describes_a_build(inputs: &Inputs, variables: &Variables) -> bool {
    let Inputs { trees, config, tools, input, secret, stamp, .. } = inputs;
    let has_lists = [&trees.shadow, config, &tools.tools, input, secret].iter().any(|list| !list.is_empty());
    let has_variables = variables.iter().any(|assignment| assignment.name != "O");
    has_lists
        || has_variables
        || *stamp
        || trees.source.is_some()
        || trees.rev.is_some()
        || tools.toolchain.is_some()
        || !trees.place.variant.is_empty()
}
