//! The command line of `kbh test`.

use std::path::PathBuf;

use clap::Args;

use crate::args::Build;

#[derive(Args)]
pub(crate) struct Test {
    #[command(flatten)]
    pub(crate) build: Build,
    /// Run only the tests that have this name, or match this pattern
    #[arg(long, value_name = "NAME")]
    pub(crate) only: Vec<glob::Pattern>,
    /// Run the tests that have passed before too
    #[arg(long)]
    pub(crate) rerun: bool,
    /// Print JSON in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub(crate) junit: Option<PathBuf>,
}
