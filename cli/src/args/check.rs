//! The command line of `kbh check`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};

use crate::args::{Connection, Inputs, Sharing};

#[derive(Args)]
#[command(mut_arg("stamp", |option| option.hide(true)))]
pub(crate) struct Check {
    /// Commits such as origin/master..HEAD, or a patch, an mbox or a directory of patches; - reads standard input
    #[arg(value_name = "RANGE | PATH", value_hint = ValueHint::AnyPath)]
    pub(crate) series: OsString,
    /// More patches, and then make's targets and variables
    #[arg(value_name = "TARGET | VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) inputs: Inputs,
    /// Check every variant of kbh.toml, which is the default if it has any
    #[arg(long, conflicts_with = "variant")]
    pub(crate) all: bool,
    /// Compile every object, and stop before linking
    #[arg(long)]
    pub(crate) objects: bool,
    /// Exit with 1 for a new warning too
    #[arg(long)]
    pub(crate) deny_warnings: bool,
    /// Exit with 1 for a changed line that no variant compiled too
    #[arg(long)]
    pub(crate) deny_untested: bool,
    /// Run each variant's tests on every commit that builds
    #[arg(long, conflicts_with = "objects")]
    pub(crate) test: bool,
    /// Find all the errors of a broken commit, and not only the first
    #[arg(short, long)]
    pub(crate) keep_going: bool,
    /// Print no progress
    #[arg(short, long, visible_alias = "quiet", conflicts_with = "verbose")]
    pub(crate) silent: bool,
    /// List every warning, object and symbol, with all that the tools printed for it
    #[arg(short, long)]
    pub(crate) verbose: bool,
    /// Start make for every commit, and try broken builds and failed tests again
    #[arg(long)]
    pub(crate) replan: bool,
    /// Print JSON in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub(crate) junit: Option<PathBuf>,
    /// Also write the results as one HTML page
    #[arg(long, value_name = "FILE")]
    pub(crate) html: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) connection: Connection,
    #[command(flatten)]
    pub(crate) sharing: Sharing,
}
