//! Notices when a command that was given only some variables does something that may read any of them.
//!
//! The command's text shows only known programs, but those can start others: sed has its `e` command, a compiler
//! finds its assembler on `PATH`, and a response file can name a plugin. Such a command is stopped, and runs
//! again with all its variables.

use kbh_rules::programs;
use kbh_sandbox::{Access, Use};

use crate::model::fact::Node;
use crate::model::path::{self, OBJECTS, ViewPath, is_sandbox_own};
use crate::view::View;

/// Says whether `access`, which led to `path`, escapes from the known programs. `is_own` says that the command
/// itself wrote that file.
pub(super) fn is_escape(view: &View<'_>, access: Access<'_>, path: &[u8], is_own: bool) -> bool {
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
        Use::Read if path::within(path, b"/proc") => path.ends_with(b"/environ"),
        Use::Read => {
            path.ends_with(b".so") && !path::is_in_toolchain(path) && view.node(path) != Node::Absent
        }
        _ => false,
    }
}
