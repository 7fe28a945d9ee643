//! The report of a check for the terminal: the details of each commit, and then a table, which so stays in sight.

use kbh_engine::check::{Commit, Report};

use crate::commands::check::wording::{self, Wording};
use crate::output::text::{columns, printable};

pub(super) fn text(report: &Report, wording: Wording) -> String {
    let mut text = String::new();
    for (position, commit) in wording::numbered(report) {
        let lines = details(position, commit, wording);
        if !lines.is_empty() {
            text += &format!("{position} {}\n", wording::title(position, commit));
            text.extend(lines.iter().map(|line| format!("  {line}\n")).chain(["\n".into()]));
        }
    }
    let names = report.variants.iter().map(|name| printable(name));
    let mut rows = vec![Vec::from_iter(["#".into()].into_iter().chain(names).chain(["commit".into()]))];
    for (position, commit) in wording::numbered(report) {
        let verdicts = commit.builds.iter().map(|build| wording::verdict(position, build));
        let untested = wording::amount_untested(commit).map(|amount| format!(" [{amount} not compiled]"));
        let title = wording::title(position, commit) + &untested.unwrap_or_default();
        rows.push([position.to_string()].into_iter().chain(verdicts).chain([title]).collect());
    }
    text + &columns(&rows)
}

fn details(position: usize, commit: &Commit, wording: Wording) -> Vec<String> {
    let mut lines = wording.not_compiled(commit);
    for build in &commit.builds {
        let own = wording.details(position, build);
        if commit.builds.len() == 1 {
            lines.extend(own);
        } else if !own.is_empty() {
            lines.push(format!("{}:", printable(&build.variant)));
            lines.extend(own.iter().map(|line| format!("  {line}")));
        }
    }
    lines
}
