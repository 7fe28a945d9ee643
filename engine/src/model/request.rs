//! A command that make, or a driver's script, wants run.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::command::{Command, Kind};
use kbh_rules::make::Environment;
use kbh_store::{Digest, KeyHasher};
use serde::{Deserialize, Serialize};

use crate::model::codec::EDITION;
use crate::model::path::{self, OBJECTS, ViewPath};

/// What kind of caller asked for a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// make wants a line of a rule's recipe run.
    Recipe,
    /// make or Kconfig wants the output of a `$(shell)`.
    Probe,
    /// A driver's script starts this program by itself, as `link-vmlinux.sh` starts the linker.
    Tool,
    /// The user has named the command as a test of the finished build. It is killed after this many seconds.
    Test { time_limit: u32 },
}

/// All that is needed to run a command as its caller would have.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) origin: Origin,
    pub(crate) program: ViewPath,
    pub(crate) arguments: Vec<BString>,
    /// Every variable of the caller's, except those that only say how the build is scheduled. It is not
    /// encoded with the request, because a graph stores each distinct environment once.
    #[serde(skip)]
    pub(crate) environment: Arc<Environment>,
    #[serde(rename = "folder")]
    pub(crate) directory: ViewPath,
    /// What the command gets on standard input.
    pub(crate) input: BString,
    /// The file that the command is for, as make or the script names it. It is not part of the key.
    pub(crate) target: BString,
    /// For standard output and standard error, whether the caller reads the stream in place of the user.
    pub(crate) captured: [bool; 2],
    /// The path by which the caller started the program, which a script gets as `$0`. It is set for each program
    /// that make starts without a shell, and for a tool that is a script.
    #[serde(default)]
    pub(crate) spelled_program: Option<BString>,
    /// The caller passed on no jobserver, so a make that this command starts runs one job at a time. It is not
    /// part of the key.
    #[serde(default)]
    pub(crate) is_serial: bool,
}

impl Request {
    /// Says whether the request is for a shell to run the script in its last argument.
    pub(crate) fn is_shell_line(&self) -> bool {
        self.origin != Origin::Tool && self.spelled_program.is_none()
    }

    pub(crate) fn is_test(&self) -> bool {
        matches!(self.origin, Origin::Test { .. })
    }

    pub(crate) fn command(&self) -> Command {
        if self.is_shell_line() {
            Command::of_shell(&self.arguments)
        } else {
            Command::of_program(&self.arguments)
        }
    }

    /// Returns the request for the same shell to run another `line`.
    pub(crate) fn with_line(&self, line: BString) -> Self {
        let mut request = self.clone();
        request.arguments.pop();
        request.arguments.push(line);
        request
    }

    pub(crate) fn variable(&self, name: &str) -> Option<&[u8]> {
        self.environment.get(name.as_bytes().as_bstr()).map(|value| &value[..])
    }

    pub(crate) fn search_path(&self) -> &[u8] {
        self.variable("PATH").unwrap_or_default()
    }

    /// Returns the action's kind and its target. The target is relative to `/obj` if it lies there.
    pub(crate) fn describe(&self, command: &Command) -> (Kind, BString) {
        if self.origin == Origin::Probe {
            return (Kind::Probe, BString::default());
        }
        let absolute = path::absolute(&self.directory, &self.target);
        let target =
            absolute.strip_prefix(OBJECTS).and_then(|rest| rest.strip_prefix(b"/")).unwrap_or(&self.target);
        (command.kind(target), target.into())
    }

    /// Returns the digest of everything that the command is given, if its variables are `environment`.
    pub(crate) fn digest(&self, environment: &Environment) -> Digest {
        let mut hasher = KeyHasher::new("command");
        hasher.number(EDITION);
        // A probe's failure is an answer and a recipe's is not, so the two share no results.
        match self.origin {
            Origin::Recipe | Origin::Tool => hasher.number(0),
            Origin::Probe => hasher.number(1),
            Origin::Test { time_limit } => hasher.number(2).number(time_limit.into()),
        };
        hasher
            .bytes(&self.program)
            .bytes(&self.directory)
            .bytes(&self.input)
            .number(self.arguments.len() as u64);
        for text in self.arguments.iter().chain(environment.iter().flat_map(|(name, value)| [name, value])) {
            hasher.bytes(text);
        }
        // Variables come in pairs, so one more field cannot be taken for one.
        if let Some(spelled) = &self.spelled_program {
            hasher.bytes(spelled);
        }
        hasher.finish()
    }

    /// Converts the request for the sandbox. The shim takes the place of each of the `covered` programs.
    pub(crate) fn for_sandbox(
        &self,
        environment: &Environment,
        covered: &[ViewPath],
    ) -> kbh_sandbox::Command {
        let string = |bytes: &[u8]| OsString::from(OsStr::from_bytes(bytes));
        kbh_sandbox::Command {
            program: self
                .spelled_program
                .as_ref()
                .map_or_else(|| self.program.to_os_string(), |path| string(path)),
            arguments: self.arguments.iter().map(|argument| string(argument)).collect(),
            environment: environment
                .iter()
                .map(|(name, value)| string(&[&name[..], value].join(&b'=')))
                .collect(),
            folder: self.directory.to_os_string(),
            input: self.input.to_vec(),
            covered: covered.iter().map(ViewPath::to_os_string).collect(),
        }
    }
}

/// A request as it will be run: with the variables that it is given, and the digest of the two.
#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    pub(crate) request: &'a Request,
    pub(crate) command: &'a Command,
    pub(crate) environment: &'a Environment,
    pub(crate) given: Given,
    /// The directories of the user's `PATH` that the command is not given.
    pub(crate) withheld: &'a [BString],
    /// The store's index lists the results of this command under this digest.
    pub(crate) digest: Digest,
}

/// Which of its caller's variables a command gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Given {
    /// The command starts only known programs, and gets just the variables that those read.
    Needed,
    /// It gets all but the [stamps](kbh_rules::stamps).
    Unstamped,
    All,
}

impl<'a> Task<'a> {
    /// `reduced` is the part of the request's variables that it is given, unless it is given all.
    pub(crate) fn new(
        request: &'a Request,
        command: &'a Command,
        reduced: Option<&'a (Given, Environment)>,
    ) -> Self {
        let (given, environment) =
            reduced.map_or((Given::All, &*request.environment), |(given, environment)| (*given, environment));
        Self { request, command, environment, given, withheld: &[], digest: request.digest(environment) }
    }

    pub(crate) fn is_narrowed(&self) -> bool {
        self.given == Given::Needed
    }

    /// Says whether the command's text or variables ask a compiler to build for this machine's processor.
    pub(crate) fn asks_for_native(&self) -> bool {
        use kbh_rules::command::asks_for_native;
        // Kbuild exports its flags to everything. A command that gets all variables is watched as it runs.
        asks_for_native(self.command.text())
            || self.is_narrowed() && self.environment.values().any(|value| asks_for_native(value))
    }

    /// Says whether it is known that the command cannot learn the mode or the time of a file.
    pub(crate) fn ignores_attributes(&self) -> bool {
        self.is_narrowed() && self.command.ignores_attributes()
    }

    /// Says whether `status` is a failure. A probe's exit status is its answer, unless it was killed.
    pub(crate) fn has_failed(&self, status: u8) -> bool {
        // A shell reports death by a signal as this number plus the signal's.
        const LAST_EXIT_STATUS: u8 = 128;
        status != 0 && (self.request.origin != Origin::Probe || status > LAST_EXIT_STATUS)
    }
}
