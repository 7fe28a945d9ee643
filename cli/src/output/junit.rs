//! JUnit XML, which CI servers show.

use quick_xml::escape::escape;

use crate::output::text::printable;

pub(crate) struct Case {
    /// A server takes two cases of a suite that have one name for the same.
    pub(crate) name: String,
    /// The kind of the failure, if it has failed.
    pub(crate) failure: Option<&'static str>,
    pub(crate) verdict: String,
    pub(crate) details: Vec<String>,
}

pub(crate) fn document<'a>(title: &str, suites: impl Iterator<Item = (&'a str, Vec<Case>)>) -> String {
    let mut text = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"{title}\">\n");
    for (name, cases) in suites {
        let (name, tests) = (safe(name), cases.len());
        let failures = cases.iter().filter(|case| case.failure.is_some()).count();
        text += &format!(
            "  <testsuite name=\"{name}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\" skipped=\"0\">\n"
        );
        text.extend(cases.iter().map(|case| element(&name, case)));
        text += "  </testsuite>\n";
    }
    text + "</testsuites>\n"
}

/// `suite` is escaped already.
fn element(suite: &str, case: &Case) -> String {
    let (name, verdict) = (safe(&case.name), safe(&case.verdict));
    let details = Vec::from_iter(case.details.iter().map(|line| safe(line))).join("\n");
    let body = match case.failure {
        Some(kind) => format!("<failure type=\"{kind}\" message=\"{verdict}\">{details}</failure>"),
        None => format!("<system-out>{verdict}\n{details}</system-out>"),
    };
    format!("    <testcase classname=\"{suite}\" name=\"{name}\">\n      {body}\n    </testcase>\n")
}

fn safe(text: &str) -> String {
    escape(printable(text)).into_owned()
}
