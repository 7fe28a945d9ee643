//! `kbh variants`: lists the variants of `kbh.toml`, each with the settings that its tables add up to.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use kbh_engine::{Test, Toolchain, Versioning};
use serde_json::{Map, Value, json};

use crate::args::Listing;
use crate::config::variant::Variant;
use crate::config::{invocation, project};
use crate::output::text::printable;

pub(crate) fn run(Listing { trees, json }: &Listing) -> Result<()> {
    let mut variants = invocation::chosen_or_all(&trees.place, Some(trees))?;
    for variant in &mut variants {
        project::add_toolchains(&trees.place.project, &mut variant.invocation)?;
    }
    let mut out = io::BufWriter::new(io::stdout().lock());
    if *json {
        let object = |variant: &Variant| {
            let settings = settings(variant).into_iter().map(|(key, value)| (key.to_owned(), value));
            Map::from_iter(settings.chain([("name".into(), json!(variant.name))]))
        };
        writeln!(out, "{}", Value::from_iter(variants.iter().map(object)))?;
        return Ok(out.flush()?);
    }
    for variant in &variants {
        writeln!(out, "{}", printable(variant.label()))?;
        for (key, value) in settings(variant) {
            let words = words(&value);
            if !words.is_empty() {
                writeln!(out, "  {key:9}  {}", printable(&words.join(" ")))?;
            }
        }
    }
    Ok(out.flush()?)
}

/// Returns the settings under the keys that they have in `kbh.toml`.
fn settings(Variant { axes, invocation, .. }: &Variant) -> Vec<(&'static str, Value)> {
    let path = |path: &Path| Value::from(path.to_string_lossy());
    let paths = |paths: &[PathBuf]| Value::from_iter(paths.iter().map(|each| path(each)));
    let toolchain = |toolchain: &Toolchain| path(&toolchain.text());
    let test = |test: &Test| json!({ "name": test.name, "command": test.command, "files": paths(&test.files), "timeout": test.time_limit });
    vec![
        ("axes", Map::from_iter(axes.iter().map(|(axis, value)| (axis.clone(), json!(value)))).into()),
        ("source", path(invocation.source.components().as_path())),
        ("rev", json!(invocation.revision.as_ref().map(|revision| revision.to_string_lossy()))),
        ("shadows", paths(&invocation.shadows)),
        ("fuzz", json!(invocation.fuzz)),
        ("inputs", paths(&invocation.inputs)),
        ("config", paths(&invocation.config)),
        ("variables", invocation.variables.iter().map(ToString::to_string).collect()),
        ("targets", invocation.targets.iter().map(|target| target.to_string_lossy()).collect()),
        ("out", path(&invocation.out)),
        ("tools", invocation.tools.iter().map(toolchain).collect()),
        ("toolchain", json!(invocation.toolchain.as_ref().map(toolchain))),
        ("secrets", paths(&invocation.secrets)),
        ("stamp", json!(invocation.versioning == Versioning::Stamp)),
        ("tests", invocation.tests.iter().map(test).collect()),
    ]
}

/// Writes a setting for a person. One that is not given has no words.
fn words(value: &Value) -> Vec<String> {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    let item = |item: &Value| match plain(item.get("name").unwrap_or(item)) {
        text if text.contains(' ') => format!("'{text}'"),
        text => text,
    };
    match value {
        Value::Null | Value::Bool(false) => Vec::new(),
        Value::Array(items) => items.iter().map(item).collect(),
        Value::Object(table) => table.iter().map(|(key, value)| format!("{key}={}", plain(value))).collect(),
        _ => vec![plain(value)],
    }
}
