//! `kbh store`, and the limit that every build keeps the store to.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use indicatif::BinaryBytes;
use kbh_engine::upkeep::{Damage, Upkeep};
use kbh_engine::{Error, Problem};
use serde_json::json;

use crate::args::{Chore, Place, Push, Sharing, Store};
use crate::config::{environment, invocation, remote};
use crate::output::terminal::count;
use crate::output::{exit, traffic};
use crate::session;

pub(crate) fn run(arguments: &Store) -> Result<u8> {
    let path = environment::store(arguments.store.as_deref())?;
    session::watch_signals()?;
    let open = || Upkeep::open(&path);
    let (mut answer, text, ok) = match arguments.chore {
        Chore::Push(ref push) => self::push(push, arguments.store.clone())?,
        Chore::Stats => {
            let (stats, limit) = (open()?.stats()?, environment::store_limit()?);
            let text = format!(
                "store    {}\nsize     {}, of at most {}\nblobs    {}\nentries  {} results and graphs, under {} keys",
                path.display(),
                BinaryBytes(stats.bytes),
                BinaryBytes(limit),
                stats.blobs,
                stats.entries,
                stats.keys
            );
            let mut answer = json!(stats);
            answer["max_bytes"] = json!(limit);
            (answer, text, true)
        }
        Chore::Verify { repair } => {
            let damage = open()?.check(repair)?;
            (json!(damage), describe(&damage, repair), repair || damage.is_none())
        }
        Chore::Gc { max_size } => {
            let limit = max_size.map_or_else(environment::store_limit, Ok)?;
            let done = open()?.collect(limit)?;
            let why = if done.bytes > limit {
                "; the rest is the index, in use by a build, or another user's"
            } else {
                ""
            };
            let (freed, left) = (BinaryBytes(done.removed_bytes), BinaryBytes(done.bytes));
            (
                json!(done),
                format!("removed {}, {freed}; {left} are left{why}", count(done.removed_blobs, "blob")),
                true,
            )
        }
    };
    answer["ok"] = json!(ok);
    writeln!(io::stdout(), "{}", if arguments.json { answer.to_string() } else { text })?;
    Ok(if ok { 0 } else { exit::FAILED })
}

fn push(
    Push { out, variant, project, connection }: &Push,
    store: Option<PathBuf>,
) -> Result<(serde_json::Value, String, bool)> {
    let place = Place { out: out.clone(), variant: variant.clone(), project: project.clone(), store };
    let out = invocation::single(&place, None)?.out;
    let sharing = Sharing { upload: true, remote_exec: Some("none".into()), ..Sharing::default() };
    let (remote, traffic) = remote::resolve(connection, &sharing, project)?;
    let store = invocation::last_store(&place, &out)?;
    let (session, traffic) = (
        session::open_with(session::options(store, None), Default::default(), remote)?,
        traffic.unwrap_or_default(),
    );
    let (pushed, warnings) = (session.push(&out)?, session.finish());
    let Some(pushed) = pushed else {
        let problem = Problem::new(
            "the upload failed",
            warnings.join("\n  "),
            "check the server, and your right to write there",
        );
        return Err(Error::Machine(problem).into());
    };
    let private = match pushed.private {
        0 => String::new(),
        count => format!(
            "\n{count} results stay here: they stem from a secret, or from an older kbh and no build has used them since"
        ),
    };
    let unsigned = match pushed.unsigned {
        0 => String::new(),
        number => format!(
            "\nnot signed: {} that came unchecked from a shared cache; give the build the same --signing-key, and it takes none",
            count(number, "result")
        ),
    };
    let text = format!(
        "shared {} and {}: {}{private}{unsigned}",
        count(pushed.results, "result"),
        count(pushed.graphs, "graph"),
        traffic::describe(&traffic)
    );
    let mut answer = json!(pushed);
    answer["remote"] = json!(*traffic);
    Ok((answer, text, true))
}

fn describe(damage: &Damage, repair: bool) -> String {
    let mut lines: Vec<_> =
        damage.damaged_blobs.iter().map(|digest| format!("damaged: blob {digest}")).collect();
    lines.extend(damage.damaged_directories.iter().map(|path| format!("damaged: the files in {path}")));
    lines.extend(damage.damaged_index.then(|| "damaged: the index, which has been started anew".into()));
    let Damage { blobs, broken_entries: broken, .. } = damage;
    let found = format!(
        "{} of {blobs} blobs are damaged, and {broken} results and graphs lack a blob",
        damage.damaged_blobs.len()
    );
    lines.push(match (damage.is_none(), repair) {
        (true, _) => format!("all {blobs} blobs are whole"),
        (false, true) => format!("{found}; they are removed, and builds will make them again"),
        (false, false) if !damage.damaged_directories.is_empty() => {
            format!("{found}\nhelp: builds use a toolchain or a commit as it lies there; --repair removes all that is damaged")
        }
        (false, false) => format!("{found}\nhelp: no build will use them; --repair removes them"),
    });
    lines.join("\n")
}
