//! The report of a check as JUnit XML: a suite for each variant, and a case for each commit and for each of its tests.

use kbh_engine::check::{Build, Commit, Report};

use crate::commands::check::wording::{self, Wording};
use crate::output::junit::{self, Case};
use crate::output::tests;

pub(super) fn document(report: &Report, wording: Wording) -> String {
    let suite = |column: usize| {
        let commits = wording::numbered(report).skip(1);
        commits
            .flat_map(|(position, commit)| cases(position, commit, &commit.builds[column], wording))
            .collect()
    };
    junit::document(
        "kbh check",
        report.variants.iter().enumerate().map(|(column, name)| (&**name, suite(column))),
    )
}

fn cases(position: usize, commit: &Commit, build: &Build, wording: Wording) -> Vec<Case> {
    let name = format!("{position} {}", wording::title(position, commit));
    let own = Case {
        name: name.clone(),
        failure: wording.fault(commit, build),
        verdict: wording::verdict(position, build),
        details: [wording.of_build(position, build), wording.not_compiled(commit)].concat(),
    };
    let tests = build.tests.iter().map(|test| tests::case(format!("{name}: test {}", test.name), test));
    [own].into_iter().chain(tests).collect()
}
