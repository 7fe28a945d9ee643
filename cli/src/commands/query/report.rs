//! `kbh query report`: the page in `report.html`, with a build's data put in.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::Result;
use kbh_engine::Problem;
use kbh_engine::query::Inquiry;
use serde_json::{Value, json};

use crate::commands::query::formats;
use crate::output::terminal::print_error;

const DEFAULT_FILE: &str = "kbh-report.html";

pub(super) fn write(inquiry: &Inquiry, file: Option<&Path>, as_json: bool) -> Result<()> {
    let data = data(inquiry)?.to_string();
    let text = if as_json {
        data + "\n"
    } else {
        // With no `<` in it, nothing in the data can end its element.
        include_str!("report.html").replacen("\"DATA\"", &data.replace('<', "\\u003c"), 1)
    };
    let Some(file) = file.or((!as_json && io::stdout().is_terminal()).then_some(Path::new(DEFAULT_FILE)))
    else {
        return Ok(io::stdout().write_all(text.as_bytes())?);
    };
    std::fs::write(file, text).map_err(|error| {
        Problem::new(format_args!("cannot write {}", file.display()), error, "check its directory")
    })?;
    print_error(format_args!("kbh: wrote {}", file.display()));
    Ok(())
}

fn data(inquiry: &Inquiry) -> Result<Value> {
    let (rows, logs, (causes, roots)) = (inquiry.actions(), inquiry.logs()?, inquiry.causes()?);
    let actions =
        rows.iter().zip(formats::lanes(&rows)).zip(logs).zip(roots).map(|(((row, lane), log), roots)| {
            let mut action = json!(row);
            for (field, value) in [("lane", json!(lane)), ("log", json!(log)), ("causes", json!(roots))] {
                action[field] = value;
            }
            action
        });
    Ok(json!({
        "out": inquiry.invocation()?.out.to_string_lossy(),
        "actions": Value::from_iter(actions),
        "causes": Value::from_iter(causes.iter().map(|cause| format!("{cause:#}"))),
    }))
}
