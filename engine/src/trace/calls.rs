//! Reads a request out of a process that the sandbox's shim holds, and writes the output back to that
//! process.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::command::Command;
use kbh_rules::make::{self, Environment};
use kbh_sandbox::{Call, Stream};

use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::request::{Origin, Request};
use crate::view::View;

pub(crate) const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];

/// Lists the shell programs that `request` may start, each of them once.
pub(crate) fn shells(view: &View<'_>, request: &Request) -> Vec<ViewPath> {
    let find = |shell: &&str| view.which(shell.as_bytes(), &request.folder, request.search_path());
    let mut shells: Vec<_> = make::SHELLS.iter().filter_map(find).collect();
    shells.sort();
    shells.dedup();
    shells
}

/// Reads the request of a call. The program is a shell unless `is_tool` is set. `captured` says which
/// streams of the enclosing driver are captured.
pub(crate) fn read(call: &Call, is_tool: bool, captured: [bool; 2]) -> io::Result<Request> {
    let variables = call.environment()?;
    let variables = variables.iter().filter_map(|variable| variable.split_once_str("="));
    let mut environment: Environment = variables.map(|(name, value)| (name.into(), value.into())).collect();
    let mut target = make::remove_scheduling(&mut environment);
    let mut arguments: Vec<BString> = call.arguments()?.into_iter().map(BString::from).collect();
    let (output, mut input) = (call.descriptor(1)?, Vec::new());
    let origin = if is_tool {
        let named = Command::of_program(&arguments).output().map(BString::from);
        target = named
            .or(output.starts_with(b"/obj/").then(|| output.into()))
            .or(arguments.last().cloned())
            .unwrap_or_default();
        if call.has_input()? {
            call.duplicate(0)?.read_to_end(&mut input)?;
        }
        Origin::Tool
    } else {
        if let [shell, _, script] = &mut arguments[..]
            && *shell == make::SHELLS[0]
            && let Some(direct) = make::as_without_prelude(script)
        {
            *script = direct;
        }
        let is_read_by_make = output.starts_with(b"pipe:") && output != call.parent_descriptor(1)?;
        if is_read_by_make { Origin::Probe } else { Origin::Recipe }
    };
    Ok(Request {
        origin,
        program: ViewPath::new(call.program()),
        arguments,
        environment: Arc::new(environment),
        folder: ViewPath::new(call.folder()?.trim_end_with(|c| c == '/')),
        input: input.into(),
        target,
        captured: STREAMS.map(|stream| captured[stream as usize] || !call.inherits(stream)),
    })
}

pub(crate) fn write(call: &Call, log: &Log) {
    for (stream, text) in log.pieces() {
        // If the reader has gone away, it wants no more output.
        let _ = call.duplicate(stream.number()).and_then(|mut file| file.write_all(text));
    }
}
