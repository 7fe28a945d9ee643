//! Checks a release's directory against its provenance and its signature, before anything is rebuilt.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use bstr::ByteSlice;
use kbh_rules::{Problem, limits};
use kbh_store::remote::PublicKey;
use rayon::prelude::*;

use crate::commands::release::provenance::{Provenance, sha256};
use crate::commands::release::report::{Change, Report, Taken};
use crate::commands::release::{ENVELOPE, PROVENANCE, SUMS, envelope};
use crate::model::error::{Error, Result};

/// Reads the provenance in `directory`. The report has all that can be told without a build.
pub(super) fn examine(directory: &Path, trusted: &[PublicKey]) -> Result<(Provenance, Report)> {
    let statement = limits::read(&directory.join(PROVENANCE), limits::PROVENANCE)?;
    let (release, unread) = Provenance::decode(&statement).map_err(|why| refusal(directory, why))?;
    let mut report = Report {
        damaged: damaged_subjects(directory, &release),
        ignored: unread.extensions,
        ..Report::default()
    };
    let mut sums = release.subjects.clone();
    sums.insert(PROVENANCE.into(), sha256(&statement[..]).unwrap_or_default());

    if directory.join(ENVELOPE).is_file() {
        let signed = limits::read(&directory.join(ENVELOPE), 2 * limits::PROVENANCE)?;
        sums.insert(ENVELOPE.into(), sha256(&signed[..]).unwrap_or_default());
        match envelope::open(&signed, &statement, trusted) {
            Ok(signers) => report.signers = signers.iter().map(ToString::to_string).collect(),
            Err(text) => report.damaged.push(Change::new(ENVELOPE, text)),
        }
    } else if !trusted.is_empty() {
        report.damaged.push(Change::new(ENVELOPE, "is missing, so no trusted key has signed the release"));
    }
    if !lists_exactly(directory, &sums) {
        report.damaged.push(Change::new(SUMS, "does not agree with the provenance"));
    }

    let names = fs::read_dir(directory).and_then(|all| all.map(|entry| Ok(entry?.file_name())).collect());
    let names: BTreeSet<_> = names.map_err(|error| Problem::unreadable(directory, error))?;
    let others = names
        .iter()
        .filter(|name| !name.to_str().is_some_and(|name| name == SUMS || sums.contains_key(name)));
    report.unchecked.extend(
        others.map(|name| Change::new(name.display(), "is in the directory, and not in the provenance")),
    );
    report.unchecked.extend(
        unread
            .unchecked
            .iter()
            .map(|field| Change::new(field, "is a claim of the provenance that kbh cannot check")),
    );
    if report.damaged.is_empty() {
        report.taken = Taken::from(&release, directory);
    }
    Ok((release, report))
}

pub(super) fn refusal(directory: &Path, why: impl std::fmt::Display) -> Error {
    let file = directory.join(PROVENANCE);
    let what =
        format_args!("{} is not the provenance of a release that this kbh can rebuild", file.display());
    Error::input(what, why, "check the directory; a newer kbh may be needed")
}

fn damaged_subjects(directory: &Path, release: &Provenance) -> Vec<Change> {
    let check = |(name, sum): (&String, &String)| {
        let file = directory.join(name);
        match file.is_file().then(|| fs::File::open(file).and_then(sha256)) {
            Some(Ok(found)) => {
                (found != *sum).then(|| Change::new(name, "is not the file that the provenance describes"))
            }
            _ => Some(Change::new(name, "is missing from the release, or cannot be read")),
        }
    };
    release.subjects.par_iter().filter_map(check).collect()
}

/// Says whether the directory's list of sums has a line for each of `sums`, in any order, and no other.
fn lists_exactly(directory: &Path, sums: &BTreeMap<String, String>) -> bool {
    let listed = limits::read(&directory.join(SUMS), limits::TEXT).unwrap_or_default();
    let right = sums.iter().map(|(name, sum)| format!("{sum}  {name}").into_bytes());
    BTreeSet::from_iter(listed.lines().map(<[u8]>::to_vec)) == right.collect()
}
