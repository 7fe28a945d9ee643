//! Puts the findings of a check into the words that the table, the JUnit file and the HTML page share.

use kbh_engine::check::{Build, Commit, ExportChange, Message, Report, Size, Untested, UntestedCause};

use crate::output::terminal::count;
use crate::output::tests;
use crate::output::text::printable;

/// How many items of a list are given, unless all are wanted.
const SHOWN: usize = 5;

#[derive(Clone, Copy)]
pub(super) struct Wording {
    pub(super) denies_warnings: bool,
    pub(super) denies_untested: bool,
    /// No list is cut short, and each message comes with all that its tool printed.
    pub(super) is_whole: bool,
}

impl Wording {
    /// Says whether the commit makes the check fail.
    pub(super) fn fails(self, commit: &Commit) -> bool {
        commit.builds.iter().any(|build| self.fault(commit, build).is_some() || has_failed_test(build))
    }

    /// Names what makes one build of `commit` fail the check, apart from its tests.
    pub(super) fn fault(self, commit: &Commit, build: &Build) -> Option<&'static str> {
        if !build.ok {
            Some("error")
        } else if self.denies_warnings && !build.new_warnings.is_empty() {
            Some("warning")
        } else {
            (self.denies_untested && has_untested(commit)).then_some("untested")
        }
    }

    /// Lists all that there is to say about the build at `position`. The lines of one item after its first are indented.
    pub(super) fn details(self, position: usize, build: &Build) -> Vec<String> {
        let mut lines = self.of_build(position, build);
        for test in build.tests.iter().filter(|test| !test.ok) {
            lines.push(printable(&format!("test {}: {}", test.name, tests::verdict(test))));
            lines.extend(tests::log(test, self.is_whole).iter().map(|line| format!("    {line}")));
        }
        lines
    }

    /// Lists the details that do not concern tests.
    pub(super) fn of_build(self, position: usize, build: &Build) -> Vec<String> {
        let mut lines = Vec::new();
        match build.compared_with {
            None if position > 0 && build.ok => {
                lines.push("not compared, since no commit before it builds".into())
            }
            Some(other) if other + 1 < position && build.ok => {
                lines.push(format!("compared with {other}, the last that builds"))
            }
            _ => {}
        }
        for (label, messages) in [
            ("error", &build.errors),
            ("new warning", &build.new_warnings),
            ("warning gone", &build.gone_warnings),
        ] {
            lines.extend(self.list(messages, "", |message| self.message(label, message)));
        }
        lines.extend(self.list(&build.exports, "", |change| vec![export(change)]));
        lines.extend(self.list(&build.objects, "", |object| {
            let symbols = self.list(&object.symbols, "  ", |symbol| {
                vec![format!("  {}: {}", symbol.name, size(symbol.size))]
            });
            [vec![format!("{}: {}", object.path, size(object.size))], symbols].concat()
        }));
        lines.extend(self.list(&build.unmeasured, "", |path| {
            vec![format!("{path}: changed, but has no sizes since it is no ELF file")]
        }));
        lines.iter().map(|line| printable(line)).collect()
    }

    pub(super) fn not_compiled(self, commit: &Commit) -> Vec<String> {
        let has_lines = |file: &&String| commit.untested.iter().any(|lines| lines.file == **file);
        let files = commit.not_compiled.iter().filter(|file| !has_lines(file)).cloned();
        let places = Vec::from_iter(commit.untested.iter().map(untested).chain(files));
        self.list(&places, "", |place| vec![printable(&format!("not compiled by any variant: {place}"))])
    }

    fn list<T>(self, items: &[T], indent: &str, lines: impl Fn(&T) -> Vec<String>) -> Vec<String> {
        let shown = if self.is_whole { items.len() } else { items.len().min(SHOWN) };
        let rest =
            (shown < items.len()).then(|| format!("{indent}and {} more; -v lists them", items.len() - shown));
        items[..shown].iter().flat_map(lines).chain(rest).collect()
    }

    fn message(self, label: &str, Message { file, line, message, text, .. }: &Message) -> Vec<String> {
        let place = file.as_ref().zip(*line).map_or(String::new(), |(file, line)| format!("{file}:{line}: "));
        // An error without a place would say too little by its first line.
        let is_wanted = text.contains('\n') && (self.is_whole || label == "error" && file.is_none());
        let printed = text
            .lines()
            .filter(|_| is_wanted)
            .skip(text.starts_with(message).into())
            .map(|line| format!("    {line}"));
        [format!("{place}{label}: {message}")].into_iter().chain(printed).collect()
    }
}

/// Sums up, in a few words, the build of the commit at `position`. The base is at 0.
pub(super) fn verdict(position: usize, build: &Build) -> String {
    let mut parts = Vec::from_iter((!build.ok).then(|| "BROKEN".to_owned()));
    let failed = build.tests.iter().filter(|test| !test.ok);
    parts.extend(failed.map(|test| printable(&format!("{} FAILED", test.name))));
    let counted = |number: usize, noun, rest: &str| (number > 0).then(|| count(number, noun) + rest);
    parts.extend(counted(build.new_warnings.len(), "new warning", ""));
    parts.extend(counted(build.gone_warnings.len(), "warning", " gone"));
    parts.extend(counted(build.exports.len(), "export", " changed"));
    let same = if build.vmlinux.is_some() { "same binary" } else { "same objects" };
    match build.compared_with {
        _ if !build.ok => {}
        None => parts.extend(["builds".to_owned()].into_iter().chain(counted(build.warnings, "warning", ""))),
        Some(other) if build.same_binary && other + 1 < position => parts.push(format!("{same} as {other}")),
        Some(_) if build.same_binary => parts.push(same.into()),
        Some(_) if !build.unmeasured.is_empty() => parts.push("builds".into()),
        Some(_) => parts.push(size(build.size)),
    }
    if !has_failed_test(build) {
        parts.extend(counted(build.tests.len(), "test", " passed"));
    }
    parts.join(", ")
}

pub(super) fn has_failed_test(build: &Build) -> bool {
    build.tests.iter().any(|test| !test.ok)
}

pub(super) fn has_untested(commit: &Commit) -> bool {
    !commit.not_compiled.is_empty() || !commit.untested.is_empty()
}

/// Counts the files of the commit that no variant compiled, and such lines in its other files.
pub(super) fn amount_untested(commit: &Commit) -> Option<String> {
    let hidden = commit.untested.iter().filter(|lines| !commit.not_compiled.contains(&lines.file));
    let lines = hidden.map(|lines| lines.last_line + 1 - lines.first_line).sum();
    let amounts =
        [(commit.not_compiled.len(), "file"), (lines, "line")].into_iter().filter(|(number, _)| *number > 0);
    has_untested(commit)
        .then(|| Vec::from_iter(amounts.map(|(number, noun)| count(number, noun))).join(" and "))
}

fn untested(Untested { file, first_line, last_line, cause, conditions, .. }: &Untested) -> String {
    let end = if last_line > first_line { format!("-{last_line}") } else { String::new() };
    let why = match cause {
        UntestedCause::Shadow => ", which a shadow hides".into(),
        _ if conditions.is_empty() => String::new(),
        UntestedCause::NotBuilt => format!(", in a file that needs {}", conditions.join(" and ")),
        _ => format!(", under {}", conditions.join(" or ")),
    };
    format!("{file}:{first_line}{end}{why}")
}

fn size(size: Size) -> String {
    let parts = [("text", size.text), ("data", size.data), ("bss", size.bss)]
        .into_iter()
        .filter(|(_, bytes)| *bytes != 0);
    if size.is_zero() {
        "same size".into()
    } else {
        Vec::from_iter(parts.map(|(name, bytes)| format!("{name} {bytes:+}"))).join(" ")
    }
}

fn export(ExportChange { symbol, before, after, .. }: &ExportChange) -> String {
    match (before, after) {
        (Some(before), Some(after)) => format!("export {symbol}: version {before} is now {after}"),
        (None, _) => format!("export {symbol}: new"),
        (_, None) => format!("export {symbol}: gone"),
    }
}

/// Lists the base and the commits, each with its position.
pub(super) fn numbered(report: &Report) -> impl Iterator<Item = (usize, &Commit)> + Clone {
    [&report.base].into_iter().chain(&report.commits).enumerate()
}

/// Names a commit by the start of its id, if it has one, and by its subject.
pub(super) fn title(position: usize, commit: &Commit) -> String {
    let id = commit.id.as_ref().map_or(String::new(), |id| format!("{id:.12} "));
    printable(&format!("{id}{}{}", if position == 0 { "(base) " } else { "" }, commit.subject))
}

/// Counts the commits, and those of them that need a look.
pub(super) fn summary(report: &Report) -> String {
    let having = |test: fn(&Commit) -> bool| report.commits.iter().filter(|commit| test(commit)).count();
    let findings = [
        (having(|commit| commit.builds.iter().any(|build| !build.ok)), "broken"),
        (
            having(|commit| commit.builds.iter().any(|build| !build.new_warnings.is_empty())),
            "with new warnings",
        ),
        (having(|commit| !commit.not_compiled.is_empty()), "with files that were not compiled"),
        (
            having(|commit| commit.not_compiled.is_empty() && has_untested(commit)),
            "with lines that were not compiled",
        ),
        (having(|commit| commit.builds.iter().any(has_failed_test)), "with failed tests"),
    ];
    let findings =
        findings.iter().filter(|(number, _)| *number > 0).map(|(number, what)| format!(", {number} {what}"));
    [count(report.commits.len(), "commit")].into_iter().chain(findings).collect()
}
