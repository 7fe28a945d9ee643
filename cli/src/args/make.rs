//! GNU make's command line, and the part of it that a parent make hands down in `MAKEFLAGS`.
//!
//! Reading it never fails. What kbh does not understand matters only if the tree turns out to be kbh's to build.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use kbh_engine::{Assignment, Variables};

/// What follows an option.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Takes {
    Nothing,
    Value,
    /// A value only if it is part of the same argument.
    Attached,
    /// A value if it is part of the same argument, or if the next argument is a number.
    Number,
}

/// Each option of GNU make 4.4 with its letter, its long names and its argument.
#[rustfmt::skip]
const OPTIONS: [(Option<u8>, &[&str], Takes); 38] = [
    (Some(b'b'), &["ignored-b"], Takes::Nothing), (Some(b'm'), &["ignored-m"], Takes::Nothing),
    (Some(b'B'), &["always-make"], Takes::Nothing), (Some(b'C'), &["directory"], Takes::Value),
    (Some(b'd'), &["debug-all"], Takes::Nothing), (None, &["debug"], Takes::Attached),
    (Some(b'e'), &["environment-overrides"], Takes::Nothing), (Some(b'E'), &["eval"], Takes::Value),
    (Some(b'f'), &["file", "makefile"], Takes::Value), (Some(b'h'), &["help"], Takes::Nothing),
    (Some(b'i'), &["ignore-errors"], Takes::Nothing), (Some(b'I'), &["include-dir"], Takes::Value),
    (Some(b'j'), &["jobs"], Takes::Number), (None, &["jobserver-auth", "jobserver-fds"], Takes::Value),
    (None, &["jobserver-style"], Takes::Value), (Some(b'k'), &["keep-going"], Takes::Nothing),
    (Some(b'l'), &["load-average", "max-load"], Takes::Number), (Some(b'L'), &["check-symlink-times"], Takes::Nothing),
    (Some(b'n'), &["just-print", "dry-run", "recon"], Takes::Nothing),
    (Some(b'o'), &["old-file", "assume-old"], Takes::Value), (Some(b'O'), &["output-sync"], Takes::Attached),
    (Some(b'p'), &["print-data-base"], Takes::Nothing), (Some(b'q'), &["question"], Takes::Nothing),
    (Some(b'r'), &["no-builtin-rules"], Takes::Nothing), (Some(b'R'), &["no-builtin-variables"], Takes::Nothing),
    (Some(b's'), &["silent", "quiet"], Takes::Nothing), (None, &["no-silent"], Takes::Nothing),
    (Some(b'S'), &["no-keep-going", "stop"], Takes::Nothing), (None, &["shuffle"], Takes::Attached),
    (None, &["sync-mutex"], Takes::Value), (Some(b't'), &["touch"], Takes::Nothing), (None, &["trace"], Takes::Nothing),
    (Some(b'v'), &["version"], Takes::Nothing), (Some(b'w'), &["print-directory"], Takes::Nothing),
    (None, &["no-print-directory"], Takes::Nothing), (Some(b'W'), &["what-if", "new-file", "assume-new"], Takes::Value),
    (None, &["warn-undefined-variables"], Takes::Nothing), (None, &["path"], Takes::Nothing),
];

/// Says of a long option whether it is one of kbh's own, and if so, whether it takes a value.
pub(crate) type OwnOptions<'a> = &'a dyn Fn(&str) -> Option<bool>;

/// What make is asked to do in place of a build.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inquiry {
    Help,
    Version,
    /// kbh's own `--path`.
    Path,
}

#[derive(Default)]
pub(crate) struct MakeLine {
    pub(crate) inquiry: Option<Inquiry>,
    /// All the directories of `-C`, joined.
    pub(crate) directory: Option<PathBuf>,
    pub(crate) makefiles: Vec<PathBuf>,
    /// The argument of `-j`, which is empty if it has none.
    pub(crate) jobs: Option<OsString>,
    /// How a parent make names its jobserver.
    pub(crate) job_server: Option<OsString>,
    pub(crate) load: Option<f64>,
    pub(crate) is_silent: bool,
    pub(crate) keeps_going: bool,
    pub(crate) makes_all: bool,
    pub(crate) is_dry_run: bool,
    /// `-w` or `--no-print-directory`, whichever came last.
    pub(crate) prints_directory: Option<bool>,
    /// The options that the tree's make must be given too.
    pub(crate) passed_on: Vec<OsString>,
    /// Each option that kbh cannot honour, with the reason.
    pub(crate) refused: Vec<(String, &'static str)>,
    /// The options of kbh's own, with their values.
    pub(crate) own: Vec<OsString>,
    pub(crate) variables: Variables,
    pub(crate) goals: Vec<OsString>,
    /// The arguments as they were typed, but for the goals and kbh's own options.
    pub(crate) typed: Vec<OsString>,
}

impl MakeLine {
    /// Reads the values of `GNUMAKEFLAGS` and `MAKEFLAGS` in `inherited`, and then the command line's `arguments`.
    pub(crate) fn parse(inherited: &[OsString], arguments: &[OsString], own: OwnOptions<'_>) -> Self {
        let mut line = Self::default();
        inherited.iter().for_each(|flags| line.read(&split_flags(flags.as_bytes()), &|_| None));
        // A `-j` of its own takes a make out of its parent's jobserver.
        let (jobs, job_server) = (line.jobs.take(), line.job_server.take());
        (line.goals, line.typed) = Default::default();
        line.read(arguments, own);
        if line.jobs.is_none() {
            (line.jobs, line.job_server) = (jobs, job_server);
        }
        line
    }

    fn read(&mut self, arguments: &[OsString], own: OwnOptions<'_>) {
        let (mut rest, mut has_options) = (arguments, true);
        while let [argument, after @ ..] = rest {
            let (start, mut is_for_make) = (rest, true);
            rest = after;
            match argument.as_bytes() {
                b"--" if has_options => has_options = false,
                [b'-', b'-', long @ ..] if has_options => {
                    let (name, attached) = split_at_equals(long);
                    let name = String::from_utf8_lossy(name);
                    let is_makes = OPTIONS.iter().any(|(_, names, _)| names.contains(&&*name));
                    match own(&name).filter(|_| !is_makes) {
                        Some(has_value) => {
                            rest =
                                rest.get(usize::from(has_value && attached.is_none())..).unwrap_or_default();
                            self.own.extend_from_slice(&start[..start.len() - rest.len()]);
                            is_for_make = false;
                        }
                        None => self.read_long(&name, attached, &mut rest),
                    }
                }
                [b'-', letters @ ..] if has_options => self.read_letters(letters, &mut rest),
                bytes => match Assignment::parse(bytes) {
                    Some(assignment) => self.variables.push(assignment),
                    None => {
                        self.goals.push(argument.clone());
                        is_for_make = false;
                    }
                },
            }
            self.typed.extend_from_slice(if is_for_make { &start[..start.len() - rest.len()] } else { &[] });
        }
    }

    fn read_long(&mut self, name: &str, attached: Option<&[u8]>, rest: &mut &[OsString]) {
        let exact = OPTIONS.iter().find(|(_, names, _)| names.contains(&name));
        let shortened = Vec::from_iter(
            OPTIONS.iter().filter(|(_, names, _)| names.iter().any(|long| long.starts_with(name))),
        );
        match exact.or(shortened.first().copied().filter(|_| shortened.len() == 1)) {
            Some(&(_, names, takes)) => self.set(names[0], takes, attached, rest),
            None => self.refused.push((format!("--{name}"), UNKNOWN)),
        }
    }

    fn read_letters(&mut self, mut letters: &[u8], rest: &mut &[OsString]) {
        while let [letter, after @ ..] = letters {
            letters = after;
            match OPTIONS.iter().find(|(short, ..)| *short == Some(*letter)) {
                Some(&(_, names, Takes::Nothing)) => self.set(names[0], Takes::Nothing, None, rest),
                Some(&(_, names, takes)) => {
                    return self.set(names[0], takes, Some(after).filter(|text| !text.is_empty()), rest);
                }
                None => self.refused.push((format!("-{}", char::from(*letter)), UNKNOWN)),
            }
        }
    }

    /// Takes in the option whose first long name is `name`. If its value is not `attached`, it may be next in `rest`.
    fn set(&mut self, name: &'static str, takes: Takes, attached: Option<&[u8]>, rest: &mut &[OsString]) {
        let is_number = |argument: &OsString| {
            !argument.is_empty() && argument.as_bytes().iter().all(|byte| b"0123456789.".contains(byte))
        };
        let is_next = takes == Takes::Value || takes == Takes::Number && rest.first().is_some_and(is_number);
        let value =
            attached.map(OsStr::from_bytes).or_else(|| Some(&**is_next.then(|| rest.split_off_first())??));
        let mut refuse = |why| self.refused.push((format!("--{name}"), why));
        match (name, value.unwrap_or_default()) {
            _ if takes == Takes::Value && value.is_none() => refuse("it needs a value"),
            ("load-average", limit) => match limit.to_str().and_then(|limit| limit.parse().ok()) {
                None if !limit.is_empty() => refuse("its value must be a number"),
                load => self.load = load,
            },
            ("question" | "touch" | "old-file" | "what-if" | "check-symlink-times", _) => {
                refuse("it is about the times of files, and kbh goes by their content");
            }
            ("environment-overrides", _) => refuse("the build gets only a few of the exported variables"),
            ("directory", directory) => self.directory.get_or_insert_default().push(directory),
            ("file", file) => self.makefiles.push(file.into()),
            ("jobs", jobs) => self.jobs = Some(jobs.into()),
            ("jobserver-auth", server) => self.job_server = Some(server.into()),
            ("silent" | "no-silent", _) => self.is_silent = name == "silent",
            ("keep-going" | "no-keep-going", _) => self.keeps_going = name == "keep-going",
            ("print-directory" | "no-print-directory", _) => {
                self.prints_directory = Some(name == "print-directory")
            }
            ("always-make", _) => self.makes_all = true,
            ("just-print", _) => self.is_dry_run = true,
            ("help", _) => self.inquiry = Some(Inquiry::Help),
            ("version", _) => self.inquiry = Some(Inquiry::Version),
            ("path", _) => self.inquiry = Some(Inquiry::Path),
            ("debug-all", _) => self.passed_on.push("-d".into()),
            // kbh prints each action's output in one piece anyway, and Kbuild turns make's built-in rules off itself.
            ("ignored-b" | "ignored-m" | "output-sync" | "sync-mutex" | "jobserver-style", _) => {}
            ("no-builtin-rules" | "no-builtin-variables", _) => {}
            (_, text) => {
                let equals = if value.is_some() { "=" } else { "" };
                self.passed_on.push(OsString::from_iter([format!("--{name}{equals}").as_ref(), text]));
            }
        }
    }
}

const UNKNOWN: &str = "neither make nor `kbh build` has such an option";

pub(crate) fn split_at_equals(argument: &[u8]) -> (&[u8], Option<&[u8]>) {
    argument
        .iter()
        .position(|&byte| byte == b'=')
        .map_or((argument, None), |at| (&argument[..at], Some(&argument[at + 1..])))
}

/// Splits `MAKEFLAGS` into arguments. make puts a backslash before a space, doubles each `$`, and writes the first
/// letters without their dash.
fn split_flags(mut flags: &[u8]) -> Vec<OsString> {
    let mut arguments = vec![Vec::new()];
    while let Some((&byte, after)) = flags.split_first() {
        let (kept, rest) = match (byte, after) {
            (b'\\', [escaped, rest @ ..]) | (b'$', [escaped @ b'$', rest @ ..]) => (Some(*escaped), rest),
            _ => (Some(byte).filter(|byte| !byte.is_ascii_whitespace()), after),
        };
        match (kept, arguments.last_mut()) {
            (Some(byte), Some(argument)) => argument.push(byte),
            _ => arguments.push(Vec::new()),
        }
        flags = rest;
    }
    arguments.retain(|argument| !argument.is_empty());
    if let Some(first) = arguments.first_mut().filter(|first| first[0] != b'-' && !first.contains(&b'=')) {
        first.insert(0, b'-');
    }
    arguments.into_iter().map(OsString::from_vec).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(flags: &str, arguments: &str) -> MakeLine {
        let arguments = Vec::from_iter(arguments.split_whitespace().map(OsString::from));
        MakeLine::parse(&[flags.into()], &arguments, &|name| (name == "store").then_some(true))
    }

    #[test]
    fn options_are_read_as_make_reads_them() {
        let line = parse("", "-skj 4 -Ca --dir b -l all --store s V=1 --dry -j modules -- -x");
        assert_eq!((line.directory, line.jobs), (Some("a/b".into()), Some("".into())));
        assert!(line.is_silent && line.keeps_going && line.is_dry_run && line.refused.is_empty());
        assert_eq!(
            (line.goals, line.own),
            (["all", "modules", "-x"].map(Into::into).into(), ["--store", "s"].map(Into::into).into())
        );
        assert_eq!(parse("", "-t --no").refused.len(), 2);
    }

    #[test]
    fn a_parents_flags_count_until_the_line_says_otherwise() {
        let flags = "ks -j8 --jobserver-auth=3,4 -- A=a\\ b$$c";
        let line = parse(flags, "-S A2=1");
        assert!(line.is_silent && !line.keeps_going);
        assert_eq!(
            (line.variables.get("A"), line.job_server.as_deref()),
            (Some("a b$c".into()), Some("3,4".as_ref()))
        );
        assert_eq!(parse(flags, "-j2").job_server, None);
    }
}
