//! How GNU make is started, and what it adds to the commands that it starts.

use std::collections::BTreeMap;

use bstr::{BString, ByteSlice};

use crate::Problem;
pub use crate::compat::add_scheduling;
use crate::shell::programs;

/// The variables of a process, by their names.
pub type Environment = BTreeMap<BString, BString>;

pub const PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

/// The shells that a Makefile may name in `SHELL`.
pub const SHELLS: [&str; 5] = ["/bin/sh", "bash", "dash", "ksh", "zsh"];

/// GNU make 4.4 adds this to a sub-make's `MAKEFLAGS` if the recipe's `+` comes from a variable, though it leaves the pipe open.
/// It does not do so for its own kind of jobserver, a named pipe, so Makefiles rely on that.
pub const JOB_SERVER_IS_CLOSED: &[u8] = b" --jobserver-auth=-2,-2";

pub const PRELUDE_PATH: &str = "/etc/kbh.mk";
const TARGET_VARIABLE: &str = "KBH_TARGET";

/// Every make reads this before its Makefile, so that each command is told its target. The last two lines keep
/// the tree from trying to remake this file, or finding it in the list of Makefiles.
pub const PRELUDE: &str = "\
export KBH_TARGET = $@
/etc/kbh.mk: ;
MAKEFILE_LIST :=
";

/// Whether a program, by name or by path, is make.
pub fn is_make(program: &[u8]) -> bool {
    matches!(programs::name(program), b"make" | b"gmake")
}

/// Returns the whole environment that make is started in. `source_date_epoch` is the user's variable of
/// that name.
pub fn environment(path: &str, source_date_epoch: Option<&[u8]>) -> Result<Environment, Problem> {
    let text = source_date_epoch.filter(|text| !text.is_empty()).unwrap_or(b"0");
    let seconds = text.to_str().ok().and_then(|text| text.parse::<u64>().ok()?.try_into().ok());
    let time = seconds.and_then(|seconds| jiff::Timestamp::from_second(seconds).ok()).ok_or_else(|| {
        Problem::new(
            "SOURCE_DATE_EPOCH is not a time",
            format_args!("it is {:?}", text.as_bstr()),
            "give the seconds since 1970, as `date +%s` prints them, or unset it",
        )
    })?;
    let timestamp = time.strftime("%a %b %e %H:%M:%S UTC %Y").to_string();
    let variables = [
        ("PATH", path),
        ("LC_ALL", "C"),
        ("TZ", "UTC"),
        ("KBUILD_BUILD_USER", "kbh"),
        ("KBUILD_BUILD_HOST", "kbh"),
        ("KBUILD_BUILD_VERSION", "1"),
        ("KBUILD_BUILD_TIMESTAMP", &timestamp),
    ];
    Ok(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
}

/// Removes what says how this build is run, such as `-j` and `-k`, as opposed to what it makes. Returns
/// make's `$@`.
pub fn remove_scheduling(environment: &mut Environment) -> BString {
    environment.remove(b"MAKEFILES".as_bstr());
    for name in ["MAKEFLAGS", "MFLAGS"] {
        let Some(value) = environment.get_mut(name.as_bytes().as_bstr()) else { continue };
        let (options, variables) = split_flags(value);
        let mut kept: Vec<Vec<u8>> = Vec::new();
        for (index, word) in options.split_str(" ").enumerate() {
            if word.starts_with(b"-j") || word.starts_with(b"--jobserver-") {
                continue;
            }
            let letters = word.strip_prefix(b"-").unwrap_or(word);
            let is_letters = index == 0 && letters.iter().all(u8::is_ascii_alphabetic);
            kept.push(if is_letters { word.replace("k", "") } else { word.to_vec() });
        }
        kept.retain(|word| !word.is_empty() && word != b"-");
        *value = [&bstr::join(" ", kept), variables].concat().into();
    }
    environment.remove(TARGET_VARIABLE.as_bytes().as_bstr()).unwrap_or_default()
}

/// Undoes [`remove_scheduling`] without naming a number of jobs. make takes its tokens from the pipe at the
/// descriptors `job_server`, and runs one job at a time without that.
///
/// A number would reach keys, because Makefiles can read it. Kbuild passes it on to pahole.
pub fn add_job_server(environment: &mut Environment, job_server: Option<[i32; 2]>, keep_going: bool) {
    // GNU make before 4.2 knows the option only by its first name.
    let flags = job_server
        .map(|[read, write]| format!("-j --jobserver-fds={read},{write} --jobserver-auth={read},{write}"));
    add_flags(environment, &flags.unwrap_or_default(), keep_going);
}

pub(crate) fn add_flags(environment: &mut Environment, jobs: &str, keep_going: bool) {
    environment.insert("MAKEFILES".into(), PRELUDE_PATH.into());
    let flags = environment.entry("MAKEFLAGS".into()).or_default();
    let (options, variables) = split_flags(flags);
    let added = format!(" {jobs}{} ", if keep_going { " -k" } else { "" });
    *flags = [options, added.as_bytes(), variables].concat().into();
}

/// Says whether a make that is started with these variables would run jobs in parallel. make closes its job
/// server for a recipe that does not mention `$(MAKE)`, so `is_pipe` must say what a descriptor is open on.
pub fn has_job_server(environment: &Environment, is_pipe: impl Fn(i32) -> bool) -> bool {
    let reader = |server: &[u8]| server.split_str(",").next()?.to_str().ok()?.parse().ok();
    job_servers(environment)
        .any(|server| server.starts_with(b"fifo:") || reader(server).is_some_and(&is_pipe))
}

/// Says whether a make that is started with these variables would take its tokens from the pipe with these descriptors.
pub fn uses_job_server(environment: &Environment, [read, write]: [i32; 2]) -> bool {
    job_servers(environment).any(|server| server == format!("{read},{write}").as_bytes())
}

/// Lists the jobservers that `MAKEFLAGS` names, each as two descriptors or as `fifo:PATH`.
fn job_servers(environment: &Environment) -> impl Iterator<Item = &[u8]> {
    let (options, _) = split_flags(environment.get(b"MAKEFLAGS".as_bstr()).map_or(&[], |flags| flags));
    options.fields().filter_map(|word| Some(word.strip_prefix(b"--jobserver-")?.split_once_str("=")?.1))
}

/// Splits `MAKEFLAGS` into its options, and the variables from the `--` on.
fn split_flags(flags: &[u8]) -> (&[u8], &[u8]) {
    flags.split_at([b" ", flags, b" "].concat().find(" -- ").map_or(flags.len(), |at| at.saturating_sub(1)))
}

/// make runs a simple `echo` as the program, which unlike the shell's builtin leaves backslashes alone.
/// Returns a line for a shell that does the same, if `script` is such an `echo`.
pub fn as_without_prelude(script: &[u8]) -> Option<BString> {
    let outside_quotes = || script.split_str("'").step_by(2).flatten();
    let is_simple = !outside_quotes().any(|byte| b"#;\"*?[]&|<>(){}$`^~!".contains(byte));
    let differs = script.contains(&b'\\') || script.contains_str(" -");
    (script.starts_with(b"echo ") && is_simple && differs).then(|| [b"/bin/", script].concat().into())
}

/// Says whether a line of make's own output is only about how it was started.
pub fn is_chatter(line: &[u8]) -> bool {
    let marks =
        [": Entering directory '", ": Leaving directory '", "forced in makefile", "forced in submake"];
    line.starts_with(b"make") && marks.iter().any(|mark| line.contains_str(mark))
}

/// Says whether a line that make has printed on standard error tells of a failure.
pub fn is_complaint(line: &[u8]) -> bool {
    line.contains_str(" *** ") || line.ends_with(b": No such file or directory\n")
}

/// Lists the files that make has missed and has no rule for, given what it printed on standard error.
pub fn files_without_rule(errors: &[u8]) -> impl Iterator<Item = &[u8]> {
    errors
        .lines()
        .filter_map(|line| line.split_once_str("No rule to make target ")?.1.get(1..)?.split_str("'").next())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn without_scheduling(flags: &str) -> BString {
        let mut environment = Environment::from([("MAKEFLAGS".into(), flags.into())]);
        remove_scheduling(&mut environment);
        environment.into_values().next().unwrap()
    }

    #[test]
    fn jobs_and_keep_going_leave_no_trace() {
        assert_eq!(
            without_scheduling("krR -j4 --jobserver-auth=3,4 --no-x -- A=-j1\\ k"),
            "rR --no-x -- A=-j1\\ k"
        );
        assert_eq!(without_scheduling("k -j1 -- O=/obj"), without_scheduling(" -- O=/obj"));
    }

    #[test]
    fn the_timestamp_is_spelled_as_date_does() {
        let stamp =
            |epoch| environment(PATH, epoch).map(|mut all| all.remove(b"KBUILD_BUILD_TIMESTAMP".as_bstr()));
        assert_eq!(stamp(None).unwrap().unwrap(), "Thu Jan  1 00:00:00 UTC 1970");
        assert_eq!(stamp(Some(b"1700000000")).unwrap().unwrap(), "Tue Nov 14 22:13:20 UTC 2023");
        assert!(stamp(Some(b"yesterday")).is_err());
    }
}
