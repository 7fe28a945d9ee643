//! `kbh verify --release`: builds a release again from other copies of its inputs, and compares.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use bstr::{BString, ByteSlice};
use kbh_rules::{config, limits};
use rayon::prelude::*;
use serde::Serialize;

use crate::build::kernel::Kernel;
use crate::build::{self, Build, run};
use crate::commands::binary_diff;
use crate::commands::release::provenance::{Provenance, sha256, unescape};
use crate::commands::release::{PROVENANCE, SUMS, assemble, certificate_sum, content_of, is_for_modules};
use crate::model::error::{Error, Result};
use crate::model::path::{self, CONFIG};
use crate::model::report::Reporter;
use crate::session::Session;
use crate::settings::Settings;
use crate::settings::installation::Installation;

/// How a rebuild differs from a release.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The files of the release that are not what its provenance says. If there are any, nothing was
    /// built.
    pub damaged: Vec<Change>,
    /// The rebuild ran to its end.
    pub built: bool,
    /// The sources, tools and secrets that differ.
    pub inputs: Vec<Change>,
    pub symbols: Vec<Change>,
    pub outputs: Vec<Change>,
    /// The generated keys and seeds that the release itself names, which no other store can repeat.
    pub irreproducible: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    pub name: String,
    /// The rest of a sentence that begins with the name.
    pub text: String,
}

impl Report {
    pub fn is_identical(&self) -> bool {
        self.built && [&self.inputs, &self.symbols, &self.outputs].iter().all(|list| list.is_empty())
    }
}

impl Change {
    fn new(name: impl ToString, text: impl ToString) -> Self {
        Self { name: name.to_string(), text: text.to_string() }
    }
}

/// Does all of [`Session::verify_release`].
pub(crate) fn verify_release(
    session: &Session,
    folder: &Path,
    own: &Settings,
    reporter: &dyn Reporter,
) -> Result<Report> {
    let file = folder.join(PROVENANCE);
    let statement = limits::read(&file, limits::PROVENANCE)?;
    let refuse = |why| {
        let what =
            format_args!("{} is not the provenance of a release that this kbh can rebuild", file.display());
        Error::input(what, why, "check the folder; a newer kbh may be needed")
    };
    let release = Provenance::decode(&statement).map_err(refuse)?;
    let damaged = damage(folder, &release, &statement);
    if !damaged.is_empty() {
        return Ok(Report { damaged, ..Report::default() });
    }
    let (settings, variables) = settings_of(folder, &release, own).map_err(refuse)?;
    let outcome = run::build(session, &settings, &Default::default(), reporter);
    outcome
        .error
        .filter(|error| outcome.actions.is_empty() || matches!(error, Error::Interrupted))
        .map_or(Ok(()), Err)?;
    let spec = session.spec(&settings, reporter)?;
    build::enter(session, &spec, reporter, |build| {
        let draft = build.out().draft_folder()?;
        let rebuilt = match outcome.ok {
            true => {
                assemble(build, &Kernel::current(build)?, &settings, &variables, draft.path())?.into_option()
            }
            false => None,
        };
        let [old, new] = [folder, spec.root()].map(|root| limits::read(&root.join(CONFIG), limits::TEXT));
        let symbols = old.and_then(|old| Ok(config::changes(&old, &new?))).unwrap_or_default().into_iter();
        Ok(Report {
            damaged,
            built: rebuilt.is_some(),
            inputs: inputs(build, &release, rebuilt.as_ref()),
            symbols: symbols
                .map(|(name, old, new)| Change::new(name, format!("is {old} in the release, and {new} here")))
                .collect(),
            outputs: rebuilt
                .map_or(Vec::new(), |rebuilt| outputs([(folder, &release), (draft.path(), &rebuilt)])),
            irreproducible: release.draws.clone(),
        })
    })
}

fn damage(folder: &Path, release: &Provenance, statement: &[u8]) -> Vec<Change> {
    let check = |(name, sum): (&String, &String)| {
        let file = folder.join(name);
        match file.is_file().then(|| fs::File::open(file).and_then(sha256)) {
            Some(Ok(found)) => {
                (found != *sum).then(|| Change::new(name, "is not the file that the provenance describes"))
            }
            _ => Some(Change::new(name, "is missing from the release, or cannot be read")),
        }
    };
    let mut damaged: Vec<_> = release.subjects.par_iter().filter_map(check).collect();
    let mut sums = release.subjects.clone();
    sums.insert(PROVENANCE.into(), sha256(statement).unwrap_or_default());
    let listed = limits::read(&folder.join(SUMS), limits::TEXT).unwrap_or_default();
    let listed = listed.lines().filter_map(|line| line.to_str().ok()?.split_once("  "));
    if listed.map(|(sum, name)| (name.to_owned(), sum.to_owned())).collect::<BTreeMap<_, _>>() != sums {
        damaged.push(Change::new(SUMS, "does not agree with the provenance"));
    }
    damaged
}

/// Returns the settings for the rebuild, and the variables for `modules_install`. A release comes from
/// someone else, so it may name no file of this machine and give make no option.
fn settings_of(
    folder: &Path,
    release: &Provenance,
    own: &Settings,
) -> std::result::Result<(Settings, Vec<OsString>), String> {
    let texts =
        |words: &[BString]| Vec::from_iter(words.iter().map(|word| OsString::from_vec(word.to_vec())));
    let mut settings = Settings {
        config: vec![folder.join(CONFIG)],
        targets: texts(&release.targets),
        variables: texts(&release.variables),
        source_date_epoch: release.source_date_epoch.clone().map(|text| OsString::from_vec(text.into())),
        ..own.clone()
    };
    let mut words = [&release.targets, &release.variables, &release.install_variables].into_iter().flatten();
    if words.any(|word| word.starts_with(b"-"))
        || !(settings.secrets().is_empty()
            && settings.external_module().is_none()
            && Installation::of(&settings).is_empty())
    {
        return Err("it names files outside the build, or options of make".into());
    }
    let (late, early): (Vec<_>, Vec<_>) =
        own.variables.iter().cloned().partition(|word| is_for_modules(word));
    settings.variables.extend(early);
    Ok((settings, [texts(&release.install_variables), late].concat()))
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
    let names: std::collections::BTreeSet<_> =
        old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name)).collect();
    let describe = |name: &String| {
        let [Ok(old), Ok(new)] = sides.map(|(folder, _)| fs::read(folder.join(name))) else {
            return Change::new(name, "is made on one side only");
        };
        let diff = binary_diff::compare(&old, &new);
        let member = diff.member.map(|member| format!(" in {member}")).unwrap_or_default();
        let section = diff.sections.first().map(|section| format!(" in {section}")).unwrap_or_default();
        Change::new(name, format_args!("differs{member}{section}"))
    };
    names.into_iter().map(describe).collect()
}
