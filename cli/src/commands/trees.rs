//! `kbh shadows` and `kbh flatten`: the merged source tree, shown and written out.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use kbh_engine::{Merged, Problem, Role};
use serde_json::{Value, json};

use crate::args::{Flatten, Listing, Trees};
use crate::config::{environment, invocation};
use crate::output::terminal;

fn merge(trees: &Trees, hidden: Option<&PathBuf>) -> Result<Merged> {
    let mut invocation = invocation::single(&trees.place, Some(trees))?;
    invocation.hidden.extend(hidden.cloned());
    let merged = invocation.sources(&environment::store(trees.place.store.as_deref())?)?;
    merged
        .warnings()
        .iter()
        .for_each(|warning| terminal::print_error(format_args!("{}: {warning}", terminal::WARNING)));
    Ok(merged)
}

pub(crate) fn shadows(arguments: &Listing) -> Result<()> {
    let merged = merge(&arguments.trees, None)?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let mut files = Vec::new();
    for (path, parts) in merged.history() {
        // Top down. A copy hides the copies below it; a deletion hides their extensions too.
        let (mut has_copy, mut is_deleted) = (false, false);
        let parts = parts.iter().rev().map(|(role, tree)| {
            let is_hidden = is_deleted || has_copy && matches!(role, Role::Provides | Role::Patches);
            has_copy |= *role == Role::Provides;
            is_deleted |= *role == Role::Deletes;
            json!({ "tree": tree.to_string_lossy(), "role": role, "hidden": is_hidden })
        });
        let parts: Vec<_> = parts.collect();
        if !arguments.json {
            writeln!(out, "{}", path.display())?;
            for part in &parts {
                let [role, tree] = ["role", "tree"].map(|key| part[key].as_str().unwrap_or_default());
                writeln!(out, "  {:9} {tree}", if part["hidden"] == true { "hidden in" } else { role })?;
            }
        }
        files.push(json!({ "path": path.to_string_lossy(), "parts": parts }));
    }
    if arguments.json {
        writeln!(out, "{}", Value::from(files))?;
    }
    Ok(out.flush()?)
}

pub(crate) fn flatten(arguments: &Flatten) -> Result<()> {
    let Some(to) = &arguments.to else {
        return Ok(io::stdout().write_all(&merge(&arguments.trees, None)?.diff()?)?);
    };
    let refuse = |why: String| {
        Problem::new(
            format_args!("cannot flatten into {}", to.display()),
            why,
            "name a new or empty directory",
        )
    };
    if std::fs::read_dir(to).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(refuse("it is not empty".into()).into());
    }
    let merged = merge(&arguments.trees, Some(to))?;
    std::fs::create_dir_all(to).map_err(|error| refuse(error.to_string()))?;
    let files = merged.write_tree(to)?;
    terminal::print_error(format_args!("kbh: wrote {} to {}", terminal::count(files, "file"), to.display()));
    Ok(())
}
