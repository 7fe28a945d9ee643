//! The command line of `kbh query`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand, ValueHint};
use kbh_engine::Kind;

use crate::args::Place;

#[derive(Args)]
pub(crate) struct Query {
    #[command(subcommand)]
    pub(crate) question: Question,
    #[command(flatten)]
    pub(crate) place: Place,
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum Question {
    /// List the actions, and whether each was executed or cached
    Actions(Filter),
    /// Show an action's command, environment, inputs, outputs, log, time and memory
    Show(Named),
    /// Trace why an action ran back to the root cause
    Why(Named),
    /// List the actions and files that an action needs
    Deps {
        #[command(flatten)]
        action: Named,
        /// Also what those need, and so on
        #[arg(short, long)]
        transitive: bool,
    },
    /// List the actions that a change would run again, and what that costs
    Rdeps {
        /// A file, a directory or a configuration symbol
        #[arg(value_name = "PATH | CONFIG_X", value_hint = ValueHint::AnyPath)]
        name: OsString,
        /// Also all that may follow from those
        #[arg(short, long)]
        transitive: bool,
    },
    /// Say which variants a change reaches, and what building them would cost
    Impact {
        /// Files, directories and configuration symbols [default: what is not committed]
        #[arg(value_name = "PATH | CONFIG_X", value_hint = ValueHint::AnyPath)]
        names: Vec<OsString>,
    },
    /// Say where two builds first part, and why they do not share
    Diff {
        /// An object tree, or a variant of kbh.toml
        #[arg(value_name = "A")]
        first: PathBuf,
        /// Another
        #[arg(value_name = "B")]
        second: PathBuf,
    },
    /// Print which action needs which, for Graphviz
    Graph {
        /// Only this action and what it needs
        #[arg(value_name = "ACTION")]
        name: Option<OsString>,
    },
    /// List the chain of actions that no number of cores would shorten
    CriticalPath,
    /// List the objects of a link, in order
    LinkOrder {
        /// The link or archive
        #[arg(value_name = "ACTION", default_value = "vmlinux")]
        name: OsString,
    },
    /// Print the executed actions as a trace for Perfetto
    Trace,
    /// Print compile_commands.json, with the real paths of all trees
    CompileCommands,
    /// Write one HTML page with a timeline, time by directory, and the causes of misses
    Report {
        /// Where to [default: standard output, or if that is a terminal, kbh-report.html]
        file: Option<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct Named {
    /// A target, an output or an id
    #[arg(value_name = "ACTION")]
    pub(crate) name: OsString,
}

#[derive(Args)]
pub(crate) struct Filter {
    /// Only the targets in this directory, or that match this pattern, in which * also matches /
    #[arg(value_name = "PATTERN")]
    pub(crate) patterns: Vec<glob::Pattern>,
    /// Only these kinds
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(Kind::NAMES))]
    pub(crate) kind: Vec<String>,
    /// Only these statuses
    #[arg(long, value_delimiter = ',', value_parser = ["executed", "cached", "remote_executed", "remote_cached", "failed"])]
    pub(crate) status: Vec<String>,
}
