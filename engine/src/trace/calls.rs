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

/// Says whether the program of `call` is a shell that is given a script as its last argument.
fn is_shell_line(view: &View<'_>, call: &Call, request: &Request) -> bool {
    let is_program = |shell: &&str| {
        view.which(shell.as_bytes(), &request.directory, request.search_path())
            .is_some_and(|path| path[..] == *call.program())
    };
    kbh_rules::command::is_shell_line(&request.arguments) && make::SHELLS.iter().any(is_program)
}

/// Reads the request of a call. With `is_tool` a script made the call, and otherwise make or Kconfig did.
/// `captured` says which streams of the enclosing driver are captured.
pub(crate) fn read(view: &View<'_>, call: &Call, is_tool: bool, captured: [bool; 2]) -> io::Result<Request> {
    let mut environment = environment(call)?;
    let is_pipe = |number| call.descriptor(number).is_ok_and(|name| name.starts_with(b"pipe:"));
    let is_serial = !make::has_job_server(&environment, is_pipe);
    let mut target = make::remove_scheduling(&mut environment);
    let arguments: Vec<BString> = call.arguments()?.into_iter().map(BString::from).collect();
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
        let is_read_by_make = output.starts_with(b"pipe:") && output != call.parent_descriptor(1)?;
        if is_read_by_make { Origin::Probe } else { Origin::Recipe }
    };
    let mut request = Request {
        origin,
        program: ViewPath::new(call.program()),
        arguments,
        environment: Arc::new(environment),
        directory: ViewPath::new(call.folder()?.trim_end_with(|c| c == '/')),
        input: input.into(),
        target,
        captured: STREAMS.map(|stream| captured[stream as usize] || !call.inherits(stream)),
        spelled_program: None,
        is_serial,
    };
    // For a binary tool or a shell, the path that it was started by makes no difference.
    if !(if is_tool { view.is_binary(&request.program) } else { is_shell_line(view, call, &request) }) {
        request.spelled_program = Some(call.spelled_program().into());
    }
    Ok(request)
}

/// Reads all the variables of a call, even those that say how the build is scheduled.
pub(crate) fn environment(call: &Call) -> io::Result<Environment> {
    let variables = call.environment()?;
    let variables = variables.iter().filter_map(|variable| variable.split_once_str("="));
    Ok(variables.map(|(name, value)| (name.into(), value.into())).collect())
}

pub(crate) fn write(call: &Call, log: &Log) {
    for (stream, text) in log.pieces() {
        // If the reader has gone away, it wants no more output.
        let _ = call.duplicate(stream.number()).and_then(|mut file| file.write_all(text));
    }
}
