//! The command line, as typed.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

/// Builds a Linux kernel hermetically, with every step cached: the bytes that a clean make gives, sooner.
#[derive(Parser)]
#[command(name = "kbh", version)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Build a tree, or the variants of kbh.toml
    #[command(after_help = "\
Examples:
  kbh build -C linux --config defconfig
  kbh build --shadow my-driver --config tinyconfig --config my.config bzImage
  kbh build -o arm --config defconfig ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu-
  kbh build --all")]
    Build(Build),
    /// Ask about the last build of an object tree
    #[command(subcommand)]
    Query(Query),
    /// List each shadowed file, and which tree hides which
    Shadows(Shadows),
    /// Write the merged source tree, or print it as a patch against the base
    Flatten(Flatten),
}

#[derive(Args)]
pub(crate) struct Trees {
    /// The base source tree [default: $KBUILD_SRCTREE_000, else the current folder]
    #[arg(short = 'C', long, value_name = "DIR")]
    pub(crate) source: Option<PathBuf>,
    /// A shadow tree, a patch, or a folder of patches with a series file; later ones win
    #[arg(long, value_name = "PATH")]
    pub(crate) shadow: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) place: Place,
}

#[derive(Args)]
pub(crate) struct Place {
    /// The object tree [default: $KBUILD_OBJTREE, else kbh-out]
    #[arg(short, long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    /// A variant of kbh.toml
    #[arg(long, value_name = "NAME")]
    pub(crate) variant: Vec<String>,
    /// The file that names the variants
    #[arg(long, value_name = "FILE", default_value = "kbh.toml")]
    pub(crate) project: PathBuf,
    /// The store [default: $KBH_STORE, else $XDG_CACHE_HOME/kbh]
    #[arg(long, value_name = "DIR")]
    pub(crate) store: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Build {
    /// make's targets and variables
    #[arg(value_name = "TARGET | VAR=VALUE")]
    pub(crate) words: Vec<OsString>,
    #[command(flatten)]
    pub(crate) trees: Trees,
    /// Build every variant of kbh.toml
    #[arg(long, conflicts_with = "variant")]
    pub(crate) all: bool,
    /// A config target, a .config or a fragment, applied in order [default: the object tree's .config]
    #[arg(long, value_name = "TARGET | FILE")]
    pub(crate) config: Vec<PathBuf>,
    /// A toolchain unpacked anywhere, to be first on the build's PATH
    #[arg(long, value_name = "DIR")]
    pub(crate) tools: Vec<PathBuf>,
    /// A root file system to use in place of the host's
    #[arg(long, value_name = "ROOT")]
    pub(crate) toolchain: Option<PathBuf>,
    /// How many actions to run at once [default: the number of cores]
    #[arg(short, long, value_name = "N", overrides_with = "jobs")]
    pub(crate) jobs: Option<NonZeroU16>,
    /// Build what can be built after a failure
    #[arg(short, long)]
    pub(crate) keep_going: bool,
    /// Print each command that is executed
    #[arg(short, long)]
    pub(crate) verbose: bool,
    /// Start make even where the last graph could be replayed
    #[arg(long)]
    pub(crate) replan: bool,
    /// Write the result and the counts of actions as JSON
    #[arg(long, value_name = "FILE")]
    pub(crate) summary: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum Query {
    /// List the actions, and whether each was executed or cached
    Actions {
        #[command(flatten)]
        place: Place,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub(crate) struct Shadows {
    #[command(flatten)]
    pub(crate) trees: Trees,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Flatten {
    /// A new or empty folder to write the tree into
    #[arg(value_name = "DIR", required_unless_present = "diff", conflicts_with = "diff")]
    pub(crate) to: Option<PathBuf>,
    /// Print a patch against the base instead
    #[arg(long)]
    pub(crate) diff: bool,
    #[command(flatten)]
    pub(crate) trees: Trees,
}
