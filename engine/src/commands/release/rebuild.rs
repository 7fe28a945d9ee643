//! `kbh verify --release`: builds a release again from other copies of its inputs, and compares.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use bstr::BString;
use kbh_rules::{Variables, config, limits};
use rayon::prelude::*;

use crate::build::kernel::Kernel;
use crate::build::{self, Build, tries};
use crate::commands::binary_diff;
use crate::commands::release::directory::{self, refusal};
use crate::commands::release::provenance::{Pinned, Provenance, escape, sha256, unescape};
use crate::commands::release::report::{Change, Report};
use crate::commands::release::{Attestation, assemble, certificate_sum, content_of, take_for_modules};
use crate::model::error::{Error, Result};
use crate::model::path::{self, CONFIG};
use crate::model::report::Reporter;
use crate::session::Session;
use crate::settings::invocation::Invocation;
use crate::settings::saved::{INPUT, SECRET};
use crate::settings::toolchain::Toolchain;

/// Does all of [`Invocation::verify_release`].
pub(crate) fn verify_release(
    session: &Session,
    directory: &Path,
    own: &Invocation,
    attestation: &Attestation,
    reporter: &dyn Reporter,
) -> Result<Report> {
    let (release, report) = directory::examine(directory, &attestation.trusted)?;
    if !(report.damaged.is_empty() && report.unchecked.is_empty()) {
        return Ok(report);
    }
    let (mut invocation, variables) =
        settings_of(directory, &release, own).map_err(|why| refusal(directory, why))?;
    if own.toolchain.is_none() && release.toolchain.is_some() {
        invocation.toolchain = Some(fetchable(release.toolchain.as_ref(), "--toolchain")?);
    }
    if own.tools.is_empty() {
        invocation.tools =
            release.tools.iter().map(|tools| fetchable(tools.as_ref(), "--tools")).collect::<Result<_>>()?;
    }
    let outcome = tries::build(session, &invocation, reporter);
    outcome
        .error
        .filter(|error| outcome.actions.is_empty() || matches!(error, Error::Interrupted))
        .map_or(Ok(()), Err)?;
    let spec = session.spec(&invocation, reporter)?;
    build::enter(session, &spec, reporter, |build| {
        let draft = build.out().draft_directory()?;
        let rebuilt = match outcome.ok {
            true => assemble(build, &Kernel::current(build)?, &variables, draft.path())?.into_option(),
            false => None,
        };
        let [old, new] = [directory, spec.root()].map(|root| limits::read(&root.join(CONFIG), limits::TEXT));
        let symbols = old.and_then(|old| Ok(config::changes(&old, &new?))).unwrap_or_default().into_iter();
        let mut inputs = inputs(build, &release, rebuilt.as_ref());
        if let Some((theirs, ours)) =
            release.commit.as_ref().zip(attestation.commit.as_ref()).filter(|(a, b)| a.id != b.id)
        {
            inputs.push(Change::new(
                "the commit",
                format_args!("is {} in the release, and {} here", theirs.id, ours.id),
            ));
        }
        let built = rebuilt.is_some();
        let mut report = Report { built, inputs, irreproducible: release.draws.clone(), ..report };
        report.symbols.extend(
            symbols.map(|(name, old, new)| {
                Change::new(name, format!("is {old} in the release, and {new} here"))
            }),
        );
        if let Some(rebuilt) = rebuilt {
            report.inputs.extend(settings_that_differ(&release, &rebuilt));
            report.outputs = outputs([(directory, &release), (draft.path(), &rebuilt)]);
            // Another kbh may word its advice otherwise, so only the actions are compared.
            let has = |draws: &[String], draw: &str| {
                draws.iter().any(|own| own.split(' ').next() == draw.split(' ').next())
            };
            let unfounded = release.draws.iter().filter(|draw| !has(&rebuilt.draws, draw));
            report.unchecked.extend(
                unfounded
                    .map(|draw| Change::new(format_args!("{draw:?}"), "is claimed, and was not so here")),
            );
            report
                .irreproducible
                .extend(rebuilt.draws.iter().filter(|draw| !has(&release.draws, draw)).cloned());
        }
        Ok(report)
    })
}

/// Returns a toolchain of the release that can be fetched. A release may name none of this machine's files.
fn fetchable(pinned: Option<&Pinned>, option: &str) -> Result<Toolchain> {
    let toolchain = pinned.and_then(|pinned| Toolchain::parse(pinned.text().as_ref(), Path::new("")).ok());
    toolchain.filter(|toolchain| toolchain.pin().is_some_and(|pin| pin.address().is_some())).ok_or_else(
        || {
            let why = pinned.map_or("one was a directory".into(), |pinned| {
                format!("it was a local file with the SHA-256 {}", pinned.sha256)
            });
            Error::input(
                "kbh cannot get the release's toolchain by itself",
                why,
                format_args!("name your copy with {option}"),
            )
        },
    )
}

/// Compares the pins and the environment. A pin's address may differ, since its digest says what it is.
fn settings_that_differ(release: &Provenance, rebuilt: &Provenance) -> Vec<Change> {
    let digests = |side: &Provenance| {
        let all = [&side.toolchain].into_iter().chain(&side.tools);
        Vec::from_iter(all.map(|pin| pin.as_ref().map(|pin| pin.sha256.clone())))
    };
    let (theirs, ours) = (digests(release), digests(rebuilt));
    let other_pins = theirs.iter().enumerate().filter_map(|(at, sha256)| {
        let sha256 =
            sha256.as_ref().filter(|&sha256| ours.get(at).and_then(Option::as_ref) != Some(sha256))?;
        Some(Change::new(
            format_args!("the toolchain sha256:{sha256}"),
            "was the release's, and is not used here",
        ))
    });
    let [old, new] = [release, rebuilt].map(|side| &side.environment);
    let names =
        BTreeSet::from_iter(old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name)));
    let variables = names
        .into_iter()
        .map(|name| Change::new(format_args!("the environment's {}", escape(name)), "differs"));
    other_pins.chain(variables).collect()
}

/// Returns the settings for the rebuild, and the variables for `modules_install`. A release comes from
/// someone else, so it may name no file of this machine and give make no option.
fn settings_of(
    directory: &Path,
    release: &Provenance,
    own: &Invocation,
) -> std::result::Result<(Invocation, Variables), String> {
    let texts =
        |words: &[BString]| Vec::from_iter(words.iter().map(|word| OsString::from_vec(word.to_vec())));
    let mut invocation = Invocation {
        config: vec![directory.join(CONFIG)],
        targets: texts(&release.targets),
        variables: Variables::parse(&release.variables),
        source_date_epoch: release.source_date_epoch.clone().map(|text| OsString::from_vec(text.into())),
        ..own.clone()
    };
    let mut words = [&release.targets, &release.variables, &release.install_variables].into_iter().flatten();
    // To the released `Settings`, a variable with one of kbh's own names would be a file to read.
    let names_files = invocation.variables.iter().any(|assignment| assignment.is_among(&[SECRET, INPUT]))
        || invocation.external_module().is_some()
        || !invocation.installation().is_empty();
    if names_files || words.any(|word| word.starts_with(b"-")) {
        return Err("it names files outside the build, or options of make".into());
    }
    let (mut early, mut late) = (own.variables.clone(), Variables::parse(&release.install_variables));
    late.extend(take_for_modules(&mut early));
    invocation.variables.extend(early);
    Ok((invocation, late))
}

fn inputs(build: &Build<'_>, release: &Provenance, rebuilt: Option<&Provenance>) -> Vec<Change> {
    let on_host =
        |name: &str| build.spec().locator.host(&path::absolute(b"", &unescape(name))).display().to_string();
    let compare = |(name, sum): (&String, &String)| {
        let here = content_of(build, &path::absolute(b"", &unescape(name)))
            .and_then(|content| sha256(&content[..]).ok());
        let text = match here {
            None => "was read by the release's build, and is missing here",
            Some(here) if here != *sum => "differs",
            Some(_) if rebuilt.is_some_and(|rebuilt| !rebuilt.inputs.contains_key(name)) => {
                "was read only by the release's build"
            }
            Some(_) => return None,
        };
        Some(Change::new(on_host(name), text))
    };
    let mut changes: Vec<_> = release.inputs.par_iter().filter_map(compare).collect();
    let extra = rebuilt
        .into_iter()
        .flat_map(|rebuilt| rebuilt.inputs.keys())
        .filter(|name| !release.inputs.contains_key(*name));
    changes.extend(
        extra.map(|name| Change::new(on_host(name), "is read here, and was not by the release's build")),
    );
    // The most telling come first. A file that only one side read mostly follows from one that differs,
    // and a library from its program.
    changes.sort_by_key(|change| (change.text != "differs", !change.name.contains("bin/")));
    let secrets = release.secrets.iter().filter_map(|(name, sum)| {
        let text = match build.spec().secrets.given.iter().find(|(own, _)| *own == unescape(name)) {
            None => "was given to the release's build; pass it with --secret",
            Some((_, content)) if certificate_sum(content) != *sum => "has another certificate",
            Some(_) => return None,
        };
        Some(Change::new(format_args!("the secret {name}"), text))
    });
    secrets.chain(changes).collect()
}

fn outputs(sides: [(&Path, &Provenance); 2]) -> Vec<Change> {
    let [old, new] = sides.map(|(_, provenance)| &provenance.subjects);
    let names: BTreeSet<_> =
        old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name)).collect();
    let describe = |name: &String| {
        let [Ok(old), Ok(new)] = sides.map(|(directory, _)| fs::read(directory.join(name))) else {
            return Change::new(name, "is made on one side only");
        };
        let diff = binary_diff::compare(&old, &new);
        let member = diff.member.map(|member| format!(" in {member}")).unwrap_or_default();
        let section = diff.sections.first().map(|section| format!(" in {section}")).unwrap_or_default();
        Change::new(name, format_args!("differs{member}{section}"))
    };
    names.into_iter().map(describe).collect()
}
