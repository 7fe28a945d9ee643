//! Notices when a command that was given only some variables does something that may read one of the others.
//!
//! The text of a narrowed command shows only known programs, but those can start others: sed has its `e` command, a
//! compiler finds its assembler on `PATH`, and a response file can name a plugin. Of a script that lacks the stamps,
//! nothing is known in advance. A command that escapes is stopped, and runs again with all its variables.

use kbh_rules::{programs, stamps};
use kbh_sandbox::{Access, Use};

use crate::model::fact::Node;
use crate::model::path::{self, OBJECTS, ViewPath, is_sandbox_own};
use crate::model::request::Given;
use crate::trace::witness::Witness;
use crate::view::{View, narrow};

/// Watches one command.
pub(super) struct EscapeWatch {
    given: Given,
    /// The command's own first program has been executed.
    has_started: bool,
    has_escaped: bool,
    /// How many programs have been executed whose arguments have not been seen.
    unseen_starts: usize,
}

/// One access, with what the recorder has worked out about it.
#[derive(Clone, Copy)]
pub(super) struct Resolved<'a> {
    pub(super) access: Access<'a>,
    /// Where it leads once its links are followed.
    pub(super) path: &'a [u8],
    /// The command itself wrote that file.
    pub(super) is_own: bool,
}

impl EscapeWatch {
    pub(super) fn new(given: Given) -> Self {
        Self { given, has_started: false, has_escaped: false, unseen_starts: 0 }
    }

    pub(super) fn is_narrowed(&self) -> bool {
        self.given == Given::Needed
    }

    pub(super) fn has_escaped(&self) -> bool {
        self.has_escaped
    }

    pub(super) fn check(&mut self, view: &View<'_>, resolved: Resolved<'_>, caller: &dyn Witness) {
        let is_first_program =
            resolved.access.kind == Use::Execute && !std::mem::replace(&mut self.has_started, true);
        if self.given == Given::Unstamped {
            let is_executed =
                resolved.access.kind == Use::Execute && matches!(view.node(resolved.path), Node::File { .. });
            self.unseen_starts += usize::from(is_executed);
            self.unseen_starts = self.unseen_starts.saturating_sub(resolved.is_start_of_program().into());
        }
        self.has_escaped |= match self.given {
            Given::Needed => !is_first_program && leaves_known_programs(view, resolved),
            Given::Unstamped => may_read_stamp(view, resolved, caller),
            Given::All => false,
        };
    }

    /// Notes that the command has ended. Only glibc's loader shows a program's arguments, so one that is static or has
    /// another C library may have been told to read anything.
    pub(super) fn end(&mut self) {
        self.has_escaped |= self.unseen_starts > 0;
    }

    /// Notes that the command does something that the tracer cannot follow.
    pub(super) fn lose_sight(&mut self) {
        self.has_escaped |= self.given == Given::Unstamped;
    }
}

impl Resolved<'_> {
    /// Says whether this is the loader's first look around in a new program, whose arguments can then be read.
    pub(super) fn is_start_of_program(&self) -> bool {
        self.path == kbh_sandbox::PRELOAD.as_bytes() && self.access.kind == Use::Stat
    }
}

fn leaves_known_programs(view: &View<'_>, Resolved { access, path, is_own }: Resolved<'_>) -> bool {
    match access.kind {
        // The recipe that builds fixdep also runs it. fixdep reads no variable in any version of Kbuild.
        Use::Execute if is_own => !path.ends_with(b"/fixdep"),
        Use::Execute if is_sandbox_own(path) => true,
        // A search of `PATH` tries many files that are not there.
        Use::Execute if view.node(path) == Node::Absent => false,
        Use::Execute => {
            let is_in_place = path::is_in_toolchain(path) || path::within(path, OBJECTS);
            !(is_in_place && programs::may_run_narrowed(access.path) && view.is_binary(&ViewPath::new(path)))
        }
        Use::Read => is_plugin_or_environment(view, path),
        _ => false,
    }
}

fn is_plugin_or_environment(view: &View<'_>, path: &[u8]) -> bool {
    match path::within(path, b"/proc") {
        true => path.ends_with(b"/environ"),
        false => path.ends_with(b".so") && !path::is_in_toolchain(path) && view.node(path) != Node::Absent,
    }
}

fn may_read_stamp(view: &View<'_>, resolved: Resolved<'_>, caller: &dyn Witness) -> bool {
    let (Resolved { access, path, is_own }, file) = (resolved, || ViewPath::new(resolved.path));
    match access.kind {
        Use::Stat => resolved.is_start_of_program() && stamps::may_be_read_by_arguments(&caller.arguments()),
        Use::Execute if is_own || is_sandbox_own(path) => true,
        Use::Execute if !view.is_binary(&file()) => narrow::script_may_read_stamp(view, &file()),
        Use::Execute if path::is_in_toolchain(path) => !stamps::is_indifferent(access.path),
        Use::Execute => narrow::tool_may_read_stamp(view, &file()),
        Use::Read if is_plugin_or_environment(view, path) => true,
        Use::Read if !stamps::interprets(&caller.program()) => false,
        // The view does not have the text of what the command has made itself, or reads through a descriptor.
        Use::Read if is_sandbox_own(path) => {
            let is_in = |directory: &str| path::within(path, directory.as_bytes());
            ["/tmp", "/proc", "/dev/fd", "/dev/stdin"].into_iter().any(is_in)
        }
        Use::Read => is_own || narrow::script_may_read_stamp(view, &file()),
        _ => false,
    }
}
