//! The answers of `kbh query` that other programs draw: Graphviz and Perfetto.

use std::io::{self, Write};

use kbh_engine::Status;
use kbh_engine::query::{Graph, Row};
use serde_json::{Value, json};

pub(super) fn graphviz(out: &mut dyn Write, graph: &Graph) -> io::Result<()> {
    writeln!(out, "digraph build {{\n  rankdir=LR;\n  node [shape=box, style=filled];")?;
    for (number, row) in graph.actions.iter().enumerate() {
        // Graphviz reads both escapes and HTML entities in a label.
        let label =
            row.label().replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;").replace('\n', "\\n");
        let colour = match row.status {
            Status::Executed => "lightgoldenrod1",
            Status::Failed => "lightpink",
            _ => "white",
        };
        writeln!(out, "  a{number} [label=\"{label}\\n{}\", fillcolor={colour}];", row.kind.name())?;
    }
    graph.edges.iter().try_for_each(|(from, to)| writeln!(out, "  a{from} -> a{to};"))?;
    writeln!(out, "}}")
}

/// Writes the executed actions in the Trace Event format, with a thread for each job slot.
pub(super) fn trace(rows: &[Row]) -> Value {
    let events = rows.iter().zip(lanes(rows)).filter_map(|(row, lane)| {
        Some(json!({
            "ph": "X",
            "name": row.label(),
            "cat": row.kind,
            "pid": 1,
            "tid": lane? + 1,
            "ts": u64::from(row.started?) * 1000,
            "dur": u64::from(row.milliseconds) * 1000,
            "args": { "id": row.id, "status": row.counter },
        }))
    });
    let title = json!({ "ph": "M", "name": "process_name", "pid": 1, "args": { "name": "kbh build" } });
    json!({ "displayTimeUnit": "ms", "traceEvents": Value::from_iter([title].into_iter().chain(events)) })
}

/// Gives each executed action a lane in which it overlaps no other.
pub(super) fn lanes(rows: &[Row]) -> Vec<Option<usize>> {
    let mut starts: Vec<_> =
        rows.iter().enumerate().filter_map(|(at, row)| Some((row.started?, at))).collect();
    starts.sort_unstable();
    let (mut lanes, mut ends) = (vec![None; rows.len()], Vec::new());
    for (start, at) in starts {
        let lane = ends.iter().position(|&end| end <= start).unwrap_or(ends.len());
        ends.resize(ends.len().max(lane + 1), 0);
        ends[lane] = start.saturating_add(rows[at].milliseconds);
        lanes[at] = Some(lane);
    }
    lanes
}
