//! The report of a check as one HTML page, which needs no script and no other file.

use kbh_engine::check::{Build, Commit, Report};
use quick_xml::escape::escape;

use crate::commands::check::wording::{self, Wording};
use crate::output::text::printable;

pub(super) fn page(report: &Report, wording: Wording) -> String {
    let names: String =
        report.variants.iter().map(|name| format!("<th>{}", escape(printable(name)))).collect();
    let (mut rows, mut sections) = (String::new(), String::new());
    for (position, commit) in wording::numbered(report) {
        let (title, details) = (escape(wording::title(position, commit)), details(position, commit, wording));
        let cell = |build: &Build| {
            format!("<td class=\"{}\">{}", class(build), escape(wording::verdict(position, build)))
        };
        let cells: String = commit.builds.iter().map(cell).collect();
        let link = if details.is_empty() {
            title.to_string()
        } else {
            format!("<a href=\"#c{position}\">{title}</a>")
        };
        let untested = if !wording::has_untested(commit) {
            ""
        } else {
            " <span class=\"warned\">not all compiled</span>"
        };
        rows += &format!("<tr><td>{position}<td>{link}{untested}{cells}\n");
        if !details.is_empty() {
            sections += &format!("<h2 id=\"c{position}\">{position} {title}</h2>\n{details}");
        }
    }
    let (start, summary) = (include_str!("start.html"), wording::summary(report));
    format!(
        "{start}<h1>kbh check <small>{summary}</small></h1>\n<table>\n<tr><th>#<th>commit{names}\n{rows}</table>\n{sections}</html>\n"
    )
}

fn class(build: &Build) -> &'static str {
    match build {
        Build { ok: false, .. } => "failed",
        _ if wording::has_failed_test(build) => "failed",
        _ if !build.new_warnings.is_empty() => "warned",
        Build { same_binary: true, .. } => "same",
        _ => "",
    }
}

fn details(position: usize, commit: &Commit, wording: Wording) -> String {
    let block = |lines: Vec<String>| {
        (!lines.is_empty()).then(|| format!("<pre>{}</pre>\n", escape(lines.join("\n"))))
    };
    let of_build = |build: &Build| {
        let (lines, name) = (block(wording.details(position, build))?, escape(printable(&build.variant)));
        // What needs a look is open, and mere sizes are folded.
        let open = if ["failed", "warned"].contains(&class(build)) { " open" } else { "" };
        Some(format!(
            "<details{open}><summary>{name}: {}</summary>{lines}</details>\n",
            escape(wording::verdict(position, build))
        ))
    };
    block(wording.not_compiled(commit)).into_iter().chain(commit.builds.iter().filter_map(of_build)).collect()
}
