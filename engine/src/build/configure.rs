//! Turns the `--config` list into a `.config`.
//!
//! Each step runs on an object tree that holds nothing but the `.config` so far. So two routes to one
//! configuration leave no difference for the build to see.

use kbh_rules::{config, limits};

use crate::build::{Build, seed};
use crate::model::error::{Error, MakeOutcome, Result};
use crate::model::fact::Entry;
use crate::model::path::{CONFIG, ViewPath};
use crate::model::report::Reporter;
use crate::pass::{self, PassResult, Purpose};
use crate::settings::configuration::{ConfigSource, not_a_configuration};

/// The text of a `.config`. A tree that needs no configuration may have none.
pub(crate) type ConfigText = Option<Vec<u8>>;

/// Returns the `.config` to start from, which with an empty list is the object tree's own. Each run of make
/// is added to `passes`.
pub(crate) fn resolve(build: &Build<'_>, passes: &mut Vec<PassResult>) -> Result<MakeOutcome<ConfigText>> {
    let (configuration, own) = (&build.spec().configuration, &build.spec().config_file);
    if configuration.is_empty() && own.symlink_metadata().is_ok() {
        return Ok(MakeOutcome::Succeeded(Some(limits::read(own, limits::TEXT)?)));
    }
    let (sources, mut text, mut fragments) = (configuration.sources(), None, Vec::new());
    for (index, source) in sources.iter().enumerate() {
        let target = match source {
            ConfigSource::Target(target) => target.clone(),
            ConfigSource::Fragment(fragment) => {
                fragments.push(fragment);
                text = Some(fragment.merged_onto(text.as_deref().unwrap_or_default()));
                // Fragments in a row are completed together, because one may meet another's dependencies.
                if !configuration.has_kconfig()
                    || matches!(sources.get(index + 1), Some(ConfigSource::Fragment(_)))
                {
                    continue;
                }
                config::COMPLETE.into()
            }
        };
        let (targets, seed) = (std::slice::from_ref(&target), seed::with_config(build, text.as_deref())?);
        let result = pass::run(build.actions(), Purpose::Configure, targets, &seed, |result| {
            let file = result.tree.get(&ViewPath::in_objects(CONFIG)).and_then(Entry::file);
            text = file.map(|file| build.store().get(&file.digest).ok_or(Error::Lost)).transpose()?;
            Ok(())
        })?;
        if result.ok && text.is_none() || result.make_printed(&format!("No rule to make target '{target}'")) {
            return Err(not_a_configuration(target).into());
        }
        let ok = result.ok;
        passes.push(result);
        if !ok {
            return Ok(MakeOutcome::Failed);
        }
    }
    let warnings = config::unmet_requests(&fragments, text.as_deref().unwrap_or_default());
    warnings.iter().for_each(|warning| build.reporter().warning(warning));
    Ok(MakeOutcome::Succeeded(text))
}
