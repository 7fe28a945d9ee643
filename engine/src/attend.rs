//! Commands that the user talks to: a front end of Kconfig, and a shell in an action's place.
//! Nothing that they do is traced or stored.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};
use kbh_rules::goals;
use kbh_rules::make::Environment;

use crate::build::Build;
use crate::error::{Error, Result};
use crate::fact::{Entry, Node, Tree};
use crate::object_tree::CONFIG;
use crate::pass::{self, Purpose};
use crate::path::ViewPath;
use crate::query::Inquiry;
use crate::report::Reporter;
use crate::request::{Origin, Request};
use crate::session::Session;
use crate::site::{BuildSpec, Settings};
use crate::{codec, configure, diagnose};

/// In a shell's `/obj`: the script that runs the action, and its input.
const HELPERS: &str = ".kbh";
const FORMER_CONFIG: &str = ".config.old";

impl Session {
    /// Runs a target such as `menuconfig`, and keeps its `.config`. Says whether that changed, or
    /// nothing if make failed.
    pub fn edit_config(
        &self,
        settings: &Settings,
        target: &str,
        reporter: &dyn Reporter,
    ) -> Result<Option<bool>> {
        let spec = BuildSpec::new(self, settings, reporter)?;
        self.enter(&spec, reporter, |build| {
            let mut passes = Vec::new();
            let config = spec.configuration.resolve(build, &mut passes)?;
            let seed = configure::seed(build, config.as_deref())?;
            match goals::dialogue_program(spec.sources(), target) {
                Some(program) if passes.iter().all(|made| made.ok) => {
                    let hand_over = |made: &pass::PassResult| build.stage.hand_over(&made.tree);
                    passes.push(pass::run(build, Purpose::Configure, &[program.into()], &seed, hand_over)?);
                }
                _ => build.stage.hand_over(&seed)?,
            }
            if passes.iter().any(|made| !made.ok) {
                return build.failure();
            }
            let request = pass::request(build, &["--no-print-directory".into(), target.into()])?;
            let status = attend(build, &request);
            // What was saved before a failure is kept too.
            let changed = match fs::read(build.stage.folder().join(CONFIG)) {
                Ok(text) if matches!(status, Ok(0)) || Some(&text) != config.as_ref() => {
                    keep_config(build, &text)?
                }
                _ => false,
            };
            Ok((status? == 0).then_some(changed))
        })
    }

    /// Opens a shell where the action `name` of the last build ran, and returns its exit status.
    pub fn shell(&self, inquiry: &Inquiry, name: &OsStr, reporter: &dyn Reporter) -> Result<u8> {
        let spec = BuildSpec::new(self, &inquiry.settings()?, reporter)?;
        let (request, mut tree) = inquiry.scene(name.as_bytes())?;
        self.enter(&spec, reporter, |build| {
            let helpers = ViewPath::in_objects(HELPERS);
            let input = helpers.join(b"input");
            let files = [(helpers.join(b"run"), script(&request, &input)), (input, request.input.to_vec())];
            for (path, content) in files {
                tree.insert(path, Entry::File(build.keep(&content, 0o755)?));
            }
            hand_over(build, &tree)?;
            let find = |name: &str| {
                Some((build.view().which(name.as_bytes(), b"", request.search_path())?, name.into()))
            };
            let (program, shell): (_, BString) = find("bash")
                .or_else(|| find("/bin/sh"))
                .ok_or_else(|| diagnose::missing_program("sh", None))?;
            let text = match request.origin {
                Origin::Tool => quoted(request.arguments.iter().map(|word| &word[..])),
                _ => request.command().text().to_vec(),
            };
            let mut environment = Environment::clone(&request.environment);
            environment.extend([
                ("PATH".into(), [request.search_path(), b":", &helpers].concat().into()),
                ("PS1".into(), "(kbh) $PWD\\$ ".into()),
                ("KBH_COMMAND".into(), text.into()),
                ("PROMPT_COMMAND".into(), "history -s \"$KBH_COMMAND\"; unset PROMPT_COMMAND".into()),
            ]);
            let arguments = if shell == "bash" { vec![shell, "--norc".into()] } else { vec![shell] };
            attend(build, &Request { program, arguments, environment: environment.into(), ..request })
        })
    }
}

fn hand_over(build: &Build<'_>, tree: &Tree) -> Result<()> {
    match build.stage.hand_over(tree) {
        Err(Error::Lost) => Err(crate::ledger::lacks_records(build.spec.root())),
        other => other,
    }
}

fn attend(build: &Build<'_>, request: &Request) -> Result<u8> {
    let mut environment = Environment::clone(&request.environment);
    environment.insert("TERM".into(), terminal_type(build));
    Ok(build.sandbox()?.attend(&request.for_sandbox(&environment, &[]))?)
}

/// The user's, unless it is described only somewhere that the view does not show.
fn terminal_type(build: &Build<'_>) -> BString {
    let own = std::env::var("TERM").unwrap_or_default();
    let is_in = |folder: &&str| {
        let path = format!("{folder}/terminfo/{}/{own}", own.chars().next().unwrap_or('-'));
        !own.contains('/') && matches!(build.view().node(path.as_bytes()), Node::File { .. } | Node::Link(_))
    };
    if ["/usr/share", "/usr/lib", "/lib"].iter().any(is_in) { own.into() } else { "xterm".into() }
}

/// A script that runs the request exactly, whatever the shell around it has changed.
fn script(request: &Request, input: &ViewPath) -> Vec<u8> {
    let variables: Vec<_> =
        request.environment.iter().map(|(name, value)| [name, &value[..]].join(&b'=')).collect();
    let words = variables.iter().map(Vec::as_slice).chain(request.arguments.iter().map(|word| &word[..]));
    let folder = quoted([request.folder.to_os_string().as_bytes()]);
    [b"#!/bin/sh\ncd ", &folder[..], b" && exec env -i -- ", &quoted(words), b" < ", input, b"\n"].concat()
}

fn quoted<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    // Only a NUL cannot be quoted, and no argument holds one.
    shlex::bytes::try_join(words).unwrap_or_default()
}

/// Makes `text` the object tree's `.config`, and the user's own from now on.
fn keep_config(build: &Build<'_>, text: &[u8]) -> Result<bool> {
    let (out, host) = (build.out, build.out.root.join(CONFIG));
    let old = fs::read(&host).ok();
    if old.as_deref() == Some(text) {
        return Ok(false);
    }
    let mut owned = out.owned.write();
    owned.config = None;
    owned.paths.remove(&ViewPath::in_objects(FORMER_CONFIG));
    drop(owned);
    out.save_owned()?;
    old.map_or(Ok(()), |old| codec::write_atomically(&out.root.join(FORMER_CONFIG), &old))?;
    codec::write_atomically(&host, text.as_bytes()).map(|()| true)
}
