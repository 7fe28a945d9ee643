//! The report of a check as JUnit XML, which CI servers show: a suite for each variant, and a case for each commit.

use kbh_engine::check::{Build, Commit, Report};
use quick_xml::escape::escape;

use crate::commands::check::wording::{self, Wording};

pub(super) fn document(report: &Report, wording: Wording) -> String {
    let mut text =
        String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"kbh check\">\n");
    for (column, name) in report.variants.iter().enumerate() {
        let builds = wording::numbered(report)
            .skip(1)
            .map(|(position, commit)| (position, commit, &commit.builds[column]));
        let (tests, failures) =
            (report.commits.len(), builds.clone().filter(|(.., build)| wording.fails(build)).count());
        let name = escape(wording::printable(name));
        text += &format!(
            "  <testsuite name=\"{name}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\" skipped=\"0\">\n"
        );
        text.extend(builds.map(|(position, commit, build)| case(&name, position, commit, build, wording)));
        text += "  </testsuite>\n";
    }
    text + "</testsuites>\n"
}

/// `suite` is escaped already.
fn case(suite: &str, position: usize, commit: &Commit, build: &Build, wording: Wording) -> String {
    // The position keeps the names apart, since a server takes two cases with one name for the same.
    let name = escape(format!("{position} {}", wording::title(position, commit)));
    let verdict = escape(wording::verdict(position, build));
    let details =
        escape([wording.details(position, build), wording.not_compiled(commit)].concat().join("\n"));
    let body = match wording.fails(build) {
        true => format!(
            "<failure type=\"{}\" message=\"{verdict}\">{details}</failure>",
            if build.ok { "warning" } else { "error" }
        ),
        false => format!("<system-out>{verdict}\n{details}</system-out>"),
    };
    format!("    <testcase classname=\"{suite}\" name=\"{name}\">\n      {body}\n    </testcase>\n")
}
