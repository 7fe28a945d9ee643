//! `kbh query`: puts a question to the engine, and prints the answer as text or JSON.

mod formats;
mod impact;
mod report;
mod text;

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use kbh_engine::query::{Inquiry, Row};
use serde::Serialize;

use crate::args::{Filter, Place, Query, Question};
use crate::config::invocation;

pub(crate) fn run(Query { question, place, json }: &Query) -> Result<()> {
    let mut out = Printer { out: io::BufWriter::new(io::stdout().lock()), json: *json };
    let last = || open(place);
    match question {
        Question::Actions(filter) => {
            let rows: Vec<_> = last()?.actions().into_iter().filter(|row| filter.passes(row)).collect();
            out.print(&rows[..], text::actions)
        }
        Question::Show(action) => out.print(&last()?.show(&action.name)?, text::details),
        Question::Why(action) => out.print(&last()?.why(&action.name)?, text::explanation),
        Question::Deps { action, transitive } => {
            out.print(&last()?.deps(&action.name, *transitive)?, text::reach)
        }
        Question::Rdeps { name, transitive } => out.print(&last()?.rdeps(name, *transitive)?, text::reach),
        Question::Impact { names } => out.print(&impact::of(place, names)?[..], impact::table),
        Question::Diff { first, second } => {
            let comparison = open_named(place, first)?.diff(&open_named(place, second)?)?;
            out.print(&comparison, |out, comparison| text::comparison(out, comparison, [first, second]))
        }
        Question::Graph { name } => out.print(&last()?.graph(name.as_deref())?, formats::graphviz),
        Question::CriticalPath => out.print(&last()?.critical_path()?, text::reach),
        Question::LinkOrder { name } => out.print(&last()?.link_order(name)?, |out, objects| {
            objects.iter().try_for_each(|object| writeln!(out, "{object}"))
        }),
        Question::Trace => out.print_json(&formats::trace(&last()?.actions())),
        Question::CompileCommands => out.print_json(&last()?.compile_commands()?),
        Question::Report { file } => report::write(&last()?, file.as_deref(), *json),
    }
}

fn open(place: &Place) -> Result<Inquiry> {
    Ok(Inquiry::open(&invocation::single(place, None)?.out, place.store.as_deref())?)
}

/// `name` is an object tree if it is one, and otherwise a variant if there are any.
fn open_named(place: &Place, name: &Path) -> Result<Inquiry> {
    let (out, variant) = match name.to_str() {
        Some(variant) if !name.join(".kbh").is_dir() && place.project.exists() => {
            (None, vec![variant.into()])
        }
        _ => (Some(name.to_owned()), Vec::new()),
    };
    open(&Place { out, variant, ..place.clone() })
}

struct Printer {
    out: io::BufWriter<io::StdoutLock<'static>>,
    json: bool,
}

impl Printer {
    fn print<T: Serialize + ?Sized>(
        &mut self,
        answer: &T,
        as_text: impl FnOnce(&mut dyn Write, &T) -> io::Result<()>,
    ) -> Result<()> {
        if self.json {
            return self.print_json(answer);
        }
        as_text(&mut self.out, answer)?;
        Ok(self.out.flush()?)
    }

    fn print_json<T: Serialize + ?Sized>(&mut self, answer: &T) -> Result<()> {
        serde_json::to_writer(&mut self.out, answer).map_err(io::Error::from)?;
        writeln!(self.out)?;
        Ok(self.out.flush()?)
    }
}

impl Filter {
    fn passes(&self, row: &Row) -> bool {
        let allows =
            |names: &[String], name: &str| names.is_empty() || names.iter().any(|wanted| wanted == name);
        let matches = |pattern: &glob::Pattern| {
            pattern.matches(&row.target)
                || Path::new(&row.target).starts_with(pattern.as_str().trim_start_matches("./"))
        };
        allows(&self.kind, row.kind.name())
            && allows(&self.status, row.counter)
            && (self.patterns.is_empty() || self.patterns.iter().any(matches))
    }
}
