//! Commands that the user talks to: a front end of Kconfig such as `menuconfig`, and a shell in an
//! action's place. Nothing that they do is traced or stored.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use bstr::BString;
use kbh_rules::goals;
use kbh_rules::make::Environment;

use crate::build::{self, Build, config_file, configure, seed, tries};
use crate::model::error::{self, Error, MakeOutcome, Result};
use crate::model::fact::{Entry, Node, Tree};
use crate::model::path::{CONFIG, ViewPath};
use crate::model::report::Reporter;
use crate::model::request::Request;
use crate::objtree::ledger;
use crate::pass::{self, PassResult, Purpose};
use crate::query::Inquiry;
use crate::session::Session;
use crate::settings::invocation::Invocation;

/// The directory in a shell's `/obj` that holds `run`, the script which runs the action, and the action's
/// input.
const HELPERS: &str = ".kbh";

/// Does all of [`Invocation::edit_config`].
pub(crate) fn edit_config(
    session: &Session,
    invocation: &Invocation,
    target: &str,
    reporter: &dyn Reporter,
) -> Result<MakeOutcome<bool>> {
    // Only these have a part in the settings. A build refuses some of the others, for lack of a terminal.
    let targets = Vec::from_iter(goals::reads_loaded_modules(target.as_bytes()).then(|| target.into()));
    let invocation = Invocation { targets, ..invocation.clone() };
    let specify = |found| session.spec(&Invocation { found, ..invocation.clone() }, reporter);
    tries::until_all_is_found(session, specify(invocation.found.clone())?, specify, |spec| {
        build::enter(session, spec, reporter, |build| run_dialogue(build, target))
    })
}

fn run_dialogue(build: &Build<'_>, target: &str) -> Result<MakeOutcome<bool>> {
    let spec = build.spec();
    let MakeOutcome::Succeeded(config) = configure::resolve(build, &mut Vec::new())? else {
        return build.failure();
    };
    let (seed, stage) = (seed::with_config(build, config.as_deref())?, build.view().stage());
    if let Some(program) = goals::dialogue_program(spec.sources(), target) {
        if spec.mode.follows_machine {
            // The dialogue is not traced, so a run that only reads the same files finds what it will need.
            build.unheard(|actions| {
                pass::run(actions, Purpose::Configure, &["listnewconfig".into()], &seed, |_| Ok(()))
            })?;
        }
        let hand_over = |made: &PassResult<()>| stage.hand_over(&made.tree);
        if !pass::run(build.actions(), Purpose::Configure, &[program.into()], &seed, hand_over)?.ok {
            return build.failure();
        }
    } else {
        stage.hand_over(&seed)?;
    }
    let arguments =
        [&spec.last_variables.arguments()[..], &["--no-print-directory".into(), target.into()]].concat();
    let request = pass::make_request(build.view(), spec, &arguments)?;
    let status = run_on_terminal(build, &request);
    // If the user saved the configuration before make failed, that is kept too.
    let changed = match fs::read(build.view().stage().directory().join(CONFIG)) {
        Ok(text) if matches!(status, Ok(0)) || Some(&text) != config.as_ref() => {
            config_file::keep_as_users(build, &text)?
        }
        _ => false,
    };
    Ok(if status? == 0 { MakeOutcome::Succeeded(changed) } else { MakeOutcome::Failed })
}

/// Does all of [`Session::shell`].
pub(crate) fn shell(
    session: &Session,
    inquiry: &Inquiry,
    name: &OsStr,
    reporter: &dyn Reporter,
) -> Result<u8> {
    let spec = session.spec(&inquiry.invocation()?, reporter)?;
    let (request, mut tree) = inquiry.scene(name.as_bytes())?;
    build::enter(session, &spec, reporter, |build| {
        let helpers = ViewPath::in_objects(HELPERS);
        let input = helpers.join(b"input");
        let files = [(helpers.join(b"run"), script(&request, &input)), (input, request.input.to_vec())];
        for (path, content) in files {
            tree.insert(path, Entry::File(build.cache().put_file(&content, 0o755)?));
        }
        hand_over(build, &tree)?;
        let find = |name: &str| {
            Some((build.view().which(name.as_bytes(), b"", request.search_path())?, name.into()))
        };
        let (program, shell): (_, BString) =
            find("bash").or_else(|| find("/bin/sh")).ok_or_else(|| error::missing_program("sh", None))?;
        let text = request.command().text().to_vec();
        let mut environment = Environment::clone(&request.environment);
        environment.extend([
            ("PATH".into(), [request.search_path(), b":", &helpers].concat().into()),
            ("PS1".into(), "(kbh) $PWD\\$ ".into()),
            ("KBH_COMMAND".into(), text.into()),
            ("PROMPT_COMMAND".into(), "history -s \"$KBH_COMMAND\"; unset PROMPT_COMMAND".into()),
        ]);
        let arguments = if shell == "bash" { vec![shell, "--norc".into()] } else { vec![shell] };
        run_on_terminal(
            build,
            &Request {
                program,
                arguments,
                environment: environment.into(),
                spelled_program: None,
                ..request
            },
        )
    })
}

fn hand_over(build: &Build<'_>, tree: &Tree) -> Result<()> {
    match build.view().stage().hand_over(tree) {
        Err(Error::Lost) => Err(ledger::lacks_records(build.spec().root())),
        other => other,
    }
}

fn run_on_terminal(build: &Build<'_>, request: &Request) -> Result<u8> {
    let mut environment = Environment::clone(&request.environment);
    environment.insert("TERM".into(), terminal_type(build));
    Ok(build.executor().sandbox()?.attend(&request.for_sandbox(&environment, &[]))?)
}

/// Returns the user's `TERM`, or `xterm` if the view has no terminfo file for that.
fn terminal_type(build: &Build<'_>) -> BString {
    let own = std::env::var("TERM").unwrap_or_default();
    let is_in = |directory: &&str| {
        let path = format!("{directory}/terminfo/{}/{own}", own.chars().next().unwrap_or('-'));
        !own.contains('/') && matches!(build.view().node(path.as_bytes()), Node::File { .. } | Node::Link(_))
    };
    if ["/usr/share", "/usr/lib", "/lib"].iter().any(is_in) { own.into() } else { "xterm".into() }
}

/// Writes a script that runs the request exactly, whatever the user has changed in the shell around it.
fn script(request: &Request, input: &ViewPath) -> Vec<u8> {
    let variables: Vec<_> =
        request.environment.iter().map(|(name, value)| [name, &value[..]].join(&b'=')).collect();
    let arguments =
        variables.iter().map(Vec::as_slice).chain(request.arguments.iter().map(|argument| &argument[..]));
    let directory = quoted([request.directory.to_os_string().as_bytes()]);
    [b"#!/bin/sh\ncd ", &directory[..], b" && exec env -i -- ", &quoted(arguments), b" < ", input, b"\n"]
        .concat()
}

fn quoted<'a>(arguments: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    // Only a NUL cannot be quoted, and no argument holds one.
    shlex::bytes::try_join(arguments).unwrap_or_default()
}
