//! `kbh query`: what the last build of an object tree did.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};

use crate::arguments::Query;
use crate::settings;

/// Enough of an id to tell actions apart.
const SHORT_ID: usize = 12;

pub(crate) fn run(Query::Actions { place, json }: &Query) -> Result<()> {
    let actions = kbh_engine::last_actions(&settings::single(place, None)?.out)?;
    let rows = actions.iter().map(|action| {
        json!({
            "id": action.id.to_string(),
            "kind": action.kind,
            "target": action.target.to_string(),
            "status": action.status,
            "milliseconds": action.milliseconds,
            "not_stored": action.not_stored,
        })
    });
    let mut out = io::BufWriter::new(io::stdout().lock());
    if *json {
        writeln!(out, "{}", Value::from_iter(rows))?;
    } else {
        for row in rows {
            let [id, status, kind, target] =
                ["id", "status", "kind", "target"].map(|key| row[key].as_str().unwrap_or_default());
            let note =
                row["not_stored"].as_str().map(|why| format!("  (not stored: {why})")).unwrap_or_default();
            writeln!(
                out,
                "{}",
                format!("{id:.SHORT_ID$}  {status:8}  {kind:12}  {target}{note}").trim_end()
            )?;
        }
    }
    Ok(out.flush()?)
}
