//! The result of a test in words, for `kbh test` and `kbh check` alike.

use kbh_engine::TestResult;

use crate::output::junit::Case;
use crate::output::text::{printable, seconds};

/// How many lines from the end of a log are shown, unless all are wanted.
const LOG_LINES: usize = 40;

pub(crate) fn verdict(test: &TestResult) -> String {
    let time = seconds(test.milliseconds.into());
    match test {
        TestResult { ok: true, cached: true, .. } => "passed (cached)".into(),
        TestResult { ok: true, not_stored: Some(why), .. } => format!("passed in {time} (not stored: {why})"),
        TestResult { ok: true, .. } => format!("passed in {time}"),
        TestResult { timed_out: true, .. } => format!("TIMED OUT after {time}"),
        TestResult { exit_status: 0, .. } => "FAILED".into(),
        TestResult { exit_status, .. } => format!("FAILED with status {exit_status} in {time}"),
    }
}

/// Returns the lines of the log, or the last of them.
pub(crate) fn log(test: &TestResult, is_whole: bool) -> Vec<String> {
    let left_out = if is_whole { 0 } else { test.log.lines().count().saturating_sub(LOG_LINES) };
    let note = (left_out > 0).then(|| format!("(-v shows the {left_out} lines before these)"));
    note.into_iter().chain(test.log.lines().skip(left_out).map(|line| printable(line.trim_end()))).collect()
}

pub(crate) fn case(name: String, test: &TestResult) -> Case {
    let failure = if test.timed_out { "timeout" } else { "test" };
    Case { name, failure: (!test.ok).then_some(failure), verdict: verdict(test), details: log(test, true) }
}
