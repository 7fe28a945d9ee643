//! The command line, as typed. Help, the manual page and completions all come from here.

mod check;
pub(crate) mod make;
mod query;
mod servers;
mod test;

use std::ffi::OsString;
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

pub(crate) use check::Check;
pub(crate) use query::{Filter, Query, Question};
pub(crate) use servers::{Allow, Connection, Outputs, Sharing};
pub(crate) use test::Test;

/// Builds a Linux kernel hermetically, with every step cached: the bytes that a clean make gives, sooner.
#[derive(Parser)]
#[command(
    name = "kbh",
    version = env!("VERSION_AND_COMMIT"),
    after_help = "\
Examples:
  kbh make -j8 defconfig all
  kbh build -C linux --config defconfig
  kbh check origin/master..HEAD
  kbh query why vmlinux
  kbh menuconfig
  sudo kbh install --prefix /

Exit codes: 0 success, 1 the build or check failed, 2 wrong usage or input, 3 this machine cannot run it.
`kbh make` has make's."
)]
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
  kbh build -C linux lib/sort.o W=1
  kbh build -C linux.git --rev v6.12 --config defconfig
  kbh build M=../my-module
  kbh build --remote-cache grpcs://cache:8980 --trusted-key ci.key.pub
  kbh build --all")]
    Build(Box<Build>),
    /// Build, and build again whenever a source or the configuration is saved
    #[command(after_help = "Examples:\n  kbh watch\n  kbh watch --shadow my-driver drivers/misc/ W=1")]
    Watch(Box<Build>),
    /// Build the variants of kbh.toml that have tests, and run those in the sandbox
    #[command(after_help = "\
A test that has passed does not run again until something that it read has changed. It exits with 1 if a test fails.

Examples:
  kbh test
  kbh test --variant 'arm64-*' --only boot --rerun --junit results.xml")]
    Test(Box<Test>),
    /// Build each commit or patch of a series, and report its errors, warnings and sizes
    #[command(after_help = "\
It exits with 1 if a commit does not build, or fails a test. Neither the work tree nor the outputs in the object tree are touched.

Examples:
  kbh check origin/master..HEAD --config defconfig
  kbh check HEAD~10.. --variant x86 --variant arm64 --objects --deny-warnings W=1 C=1
  kbh check origin/master..HEAD --test --deny-untested
  kbh check series.mbx -C linux.git --rev v6.12 --junit results.xml --html results.html")]
    Check(Box<Check>),
    /// Stand in for GNU make, with its command line and its exit codes
    #[command(after_help = "\
It takes make's options, targets and variables, and also the long options of `kbh build`, such as --store, --shadow,
--input and --remote-cache. $KBH_MAKEFLAGS may hold more of those. A tree that is not Kbuild's goes to the real make.

Examples:
  alias make='kbh make'
  kbh make -j8 O=../out defconfig all
  kbh make -C /lib/modules/$(uname -r)/build M=$PWD
  PATH=$(kbh make --path):$PATH tools/testing/kunit/kunit.py run")]
    Make {
        /// Print a directory in which kbh has the name make, to put first on PATH
        #[arg(long)]
        path: bool,
        /// make's command line
        #[arg(value_name = "OPTION | TARGET | VAR=VALUE", allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Ask about the last build of an object tree
    #[command(after_help = "\
An action is named by its target, by a file that it wrote, or by the first digits of its id.

Examples:
  kbh query actions --status executed --kind compile 'drivers/*'
  kbh query why vmlinux
  kbh query rdeps --transitive CONFIG_PRINTK
  kbh query impact include/linux/sort.h
  kbh query diff kbh-out other-out
  kbh query compile-commands > compile_commands.json")]
    Query(Query),
    /// Change the object tree's .config in Kconfig's menus
    #[command(
        after_help = "Examples:\n  kbh menuconfig\n  kbh menuconfig -C linux -o arm --config defconfig ARCH=arm64"
    )]
    Menuconfig(Dialogue),
    /// The same, in Kconfig's other menus
    #[command(after_help = "Example:\n  kbh nconfig -o arm")]
    Nconfig(Dialogue),
    /// Be asked about each symbol that the object tree's .config lacks
    #[command(after_help = "Examples:\n  kbh oldconfig\n  yes '' | kbh oldconfig")]
    Oldconfig(Dialogue),
    /// Open a shell in the sandbox of an action, where `run` runs its command
    #[command(
        after_help = "Examples:\n  kbh shell lib/sort.o\n  echo 'run && nm lib/sort.o' | kbh shell lib/sort.o"
    )]
    Shell(Shell),
    /// Install the built kernel and its modules, if they are up to date
    #[command(
        after_help = "Examples:\n  kbh install --prefix rootfs INSTALL_MOD_STRIP=1\n  sudo kbh install --prefix /"
    )]
    Install(Install),
    /// Run a build's actions again and compare, or rebuild someone's release
    #[command(after_help = "\
Examples:
  kbh verify -o kbh-out
  kbh verify --sample 50
  kbh verify --release release-1.0 -C my-copy-of-linux")]
    Verify(Verify),
    /// Write the kernel, its modules and their provenance into a new directory
    #[command(after_help = "\
Given sources, a configuration or variables, it builds first. Otherwise it takes the last build, if that is up to date.

Examples:
  kbh release release-1.0
  kbh release release-1.0 -C linux --config product.config --stamp --secret ~/keys/modules.pem")]
    Release(Release),
    /// Measure, check or shrink the store, or upload a build from it
    #[command(
        after_help = "Examples:\n  kbh store stats\n  kbh store verify --repair\n  kbh store gc --max-size 5G\n  kbh store push --remote-cache grpcs://cache:8980 --signing-key ci.key"
    )]
    Store(Store),
    /// Pack the toolchain of a built kernel, or pin the entries of kbh.lock anew
    #[command(
        subcommand,
        after_help = "Examples:\n  kbh toolchain pack toolchain.tar.zst\n  kbh toolchain update"
    )]
    Toolchain(ToolchainChore),
    /// Make a key for signing uploads and releases
    #[command(subcommand, after_help = "Example:\n  kbh key generate ci.key")]
    Key(Key),
    /// Let a server that a kbh.toml names be sent a credential of yours
    #[command(after_help = "\
A credential is the path of a file, `token` for $KBH_REMOTE_TOKEN, `header:NAME`, or `aws`. A build that lacks an
allowance prints the whole command. With no arguments, it lists what is allowed.

Examples:
  kbh allow grpcs://cache.example:8980 ~/.config/cache-token
  kbh allow --revoke s3://team-cache")]
    Allow(Allow),
    /// Remove what kbh made in an object tree, but for .config
    #[command(after_help = "Example:\n  kbh clean -o arm")]
    Clean(Place),
    /// List the variants of kbh.toml, with what each resolves to
    #[command(after_help = "Examples:\n  kbh variants\n  kbh variants --variant '*-clang' --json")]
    Variants(Listing),
    /// List each shadowed file, and which tree hides which
    #[command(after_help = "Example:\n  kbh shadows -C linux --shadow my-driver --shadow fixes.patch")]
    Shadows(Listing),
    /// Write the merged source tree, or print it as a patch against the base
    #[command(after_help = "Example:\n  kbh flatten -C linux --shadow my-driver --diff")]
    Flatten(Flatten),
    /// Check that this machine can build, and say how to mend it
    #[command(after_help = "Examples:\n  kbh doctor\n  kbh doctor CROSS_COMPILE=aarch64-linux-gnu-")]
    Doctor(Doctor),
    /// Print the manual page
    #[command(after_help = "Example:\n  kbh man | man -l -")]
    Man,
    /// Print a completion script
    #[command(after_help = "Example:\n  source <(kbh completions bash)")]
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct Trees {
    /// The base source tree [default: $KBUILD_SRCTREE_000, else the current directory]
    #[arg(short = 'C', long, value_name = "DIR")]
    pub(crate) source: Option<PathBuf>,
    /// Take the base tree from this git commit of the source's repository, and leave the checkout alone
    #[arg(long, value_name = "REV")]
    pub(crate) rev: Option<OsString>,
    /// A shadow tree, a patch, or a directory of patches; later ones win
    #[arg(long, value_name = "PATH")]
    pub(crate) shadow: Vec<PathBuf>,
    /// How many lines of context at each end of a hunk may differ, as for GNU patch [default: 0]
    #[arg(long, value_name = "N")]
    pub(crate) fuzz: Option<u8>,
    #[command(flatten)]
    pub(crate) place: Place,
}

#[derive(Args, Clone)]
pub(crate) struct Place {
    /// The object tree [default: $KBUILD_OBJTREE, else $KBUILD_OUTPUT, else kbh-out]
    #[arg(short, long, value_name = "DIR", global = true, value_hint = ValueHint::DirPath)]
    pub(crate) out: Option<PathBuf>,
    /// A variant of kbh.toml, or a pattern such as 'arm*'
    #[arg(long, value_name = "NAME", global = true)]
    pub(crate) variant: Vec<String>,
    /// The file that names the variants
    #[arg(long, value_name = "FILE", global = true, default_value = "kbh.toml")]
    pub(crate) project: PathBuf,
    /// The store [default: $KBH_STORE, else $XDG_CACHE_HOME/kbh; to go on from a build, the one that it used]
    #[arg(long, value_name = "DIR", global = true, value_hint = ValueHint::DirPath)]
    pub(crate) store: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Toolchain {
    /// A toolchain to be first on the build's PATH: a directory, an archive, a URL or docker://IMAGE, with @sha256:DIGEST to pin it
    #[arg(long, value_name = "DIR | PIN")]
    pub(crate) tools: Vec<PathBuf>,
    /// A root file system to use in place of the host's, named in the same way
    #[arg(long, value_name = "ROOT | PIN")]
    pub(crate) toolchain: Option<PathBuf>,
}

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Sandbox {
    /// How to give commands their view [default: $KBH_SANDBOX, else auto]
    #[arg(long, value_name = "KIND")]
    pub(crate) sandbox: Option<SandboxChoice>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum SandboxChoice {
    /// Namespaces where this machine allows them, else portable
    Auto,
    /// Mount the view in user, mount, PID and network namespaces
    Namespaces,
    /// Translate paths as they are traced, which needs no privilege
    Portable,
}

/// All that a run of make is given, but for its arguments.
#[derive(Args)]
pub(crate) struct Inputs {
    #[command(flatten)]
    pub(crate) trees: Trees,
    /// A config target, a .config or a fragment, applied in order [default: the object tree's .config]
    #[arg(long, value_name = "TARGET | FILE")]
    pub(crate) config: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) tools: Toolchain,
    /// A file or directory outside the trees for the build to see, read-only and under its own path
    #[arg(long, value_name = "PATH")]
    pub(crate) input: Vec<PathBuf>,
    /// Ignore exported variables such as ARCH and CROSS_COMPILE
    #[arg(long)]
    pub(crate) pure: bool,
    /// A key or seed for the build to find in /secrets, and for nothing else to show
    #[arg(long, value_name = "FILE")]
    pub(crate) secret: Vec<PathBuf>,
    /// Put the base tree's git revision in the version, and use its date as the timestamp
    #[arg(long)]
    pub(crate) stamp: bool,
    /// How many actions to run at once [default: the number of cores]
    #[arg(short, long, value_name = "N", overrides_with = "jobs")]
    pub(crate) jobs: Option<NonZeroU16>,
    #[command(flatten)]
    pub(crate) sandbox: Sandbox,
}

#[derive(Args)]
pub(crate) struct Build {
    /// make's targets and variables
    #[arg(value_name = "TARGET | VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) inputs: Inputs,
    /// Build every variant of kbh.toml
    #[arg(long, conflicts_with = "variant")]
    pub(crate) all: bool,
    /// Build what can be built after a failure
    #[arg(short, long)]
    pub(crate) keep_going: bool,
    /// Print only warnings, errors and what the targets themselves report
    #[arg(short, long, visible_alias = "quiet", conflicts_with = "verbose")]
    pub(crate) silent: bool,
    /// Print each command that is executed, whole, and say why make is started
    #[arg(short, long)]
    pub(crate) verbose: bool,
    /// Start make even where the last graph could be replayed
    #[arg(long)]
    pub(crate) replan: bool,
    /// Write the result and the counts of actions as JSON
    #[arg(long, value_name = "FILE")]
    pub(crate) summary: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) connection: Connection,
    #[command(flatten)]
    pub(crate) sharing: Sharing,
}

#[derive(Subcommand)]
pub(crate) enum ToolchainChore {
    /// Write the files of the toolchain that the last build of a kernel needed, as a reproducible archive
    Pack {
        /// A new file whose name ends in .tar.zst or .tar
        file: PathBuf,
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        sandbox: Sandbox,
    },
    /// Look up the tags and URLs of kbh.lock again, and pin what they lead to now
    Update {
        /// The file beside which kbh.lock is
        #[arg(long, value_name = "FILE", default_value = "kbh.toml")]
        project: PathBuf,
        /// The store [default: $KBH_STORE, else $XDG_CACHE_HOME/kbh]
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        store: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Write a new secret key and FILE.pub, and print the public key
    Generate {
        /// It must not exist yet
        #[arg(default_value = "kbh.key")]
        file: PathBuf,
    },
    /// Print a public key as PEM, for cosign and OpenSSL
    Pem {
        /// The public key itself, or its file
        #[arg(default_value = "kbh.key.pub")]
        key: OsString,
    },
}

#[derive(Args)]
pub(crate) struct Dialogue {
    /// make's variables, beside those of the last build
    #[arg(value_name = "VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) inputs: Inputs,
}

#[derive(Args)]
pub(crate) struct Shell {
    /// A target, an output or an id of the last build
    #[arg(value_name = "ACTION")]
    pub(crate) name: OsString,
    #[command(flatten)]
    pub(crate) place: Place,
    #[command(flatten)]
    pub(crate) sandbox: Sandbox,
}

#[derive(Args)]
pub(crate) struct Install {
    /// The directory that gets boot/ and lib/modules/
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(crate) prefix: PathBuf,
    /// Variables for modules_install
    #[arg(value_name = "VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) place: Place,
    #[command(flatten)]
    pub(crate) sandbox: Sandbox,
}

#[derive(Args)]
#[command(mut_args(for_release_only))]
pub(crate) struct Verify {
    /// Rebuild this release from your own sources, in a new store and object tree unless they are named
    #[arg(long, value_name = "DIR", conflicts_with_all = ["sample", "config", "stamp"], value_hint = ValueHint::DirPath)]
    pub(crate) release: Option<PathBuf>,
    /// Require that one of these public keys has signed the release
    #[arg(long, value_name = "KEY | FILE", requires = "release")]
    pub(crate) trusted_key: Vec<OsString>,
    /// Run only this many actions, chosen at random
    #[arg(long, value_name = "N")]
    pub(crate) sample: Option<NonZeroUsize>,
    /// Variables that the provenance leaves out, such as KBUILD_SIGN_PIN
    #[arg(value_name = "VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) inputs: Inputs,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

/// Makes the options that name inputs require `--release`. An object tree knows its own inputs, and a
/// release knows its configuration.
fn for_release_only(option: clap::Arg) -> clap::Arg {
    match option.get_id().as_str() {
        "source" | "rev" | "shadow" | "fuzz" | "input" | "tools" | "toolchain" | "secret" | "for_make" => {
            option.requires("release")
        }
        "config" | "stamp" | "pure" => option.requires("release").hide(true),
        _ => option,
    }
}

#[derive(Args)]
pub(crate) struct Release {
    /// A new or empty directory
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(crate) directory: PathBuf,
    /// make's variables; INSTALL_MOD_STRIP and KBUILD_SIGN_PIN go to modules_install alone
    #[arg(value_name = "VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    /// Sign the provenance with this key, as a DSSE envelope
    #[arg(long, value_name = "FILE")]
    pub(crate) signing_key: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) inputs: Inputs,
}

#[derive(Args)]
pub(crate) struct Store {
    #[command(subcommand)]
    pub(crate) chore: Chore,
    /// The store [default: $KBH_STORE, else $XDG_CACHE_HOME/kbh]
    #[arg(long, value_name = "DIR", global = true, value_hint = ValueHint::DirPath)]
    pub(crate) store: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum Chore {
    /// Print the store's size and limit
    Stats,
    /// Read every blob, and report what is damaged or missing
    Verify {
        /// Remove that, so that builds make it again
        #[arg(long)]
        repair: bool,
    },
    /// Remove old results, bulky ones first; it is safe during a build
    Gc {
        /// Such as 500M or 5G [default: $KBH_STORE_MAX_SIZE, else 20G]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        max_size: Option<u64>,
    },
    /// Upload the last build of an object tree to a shared cache
    Push(Box<Push>),
}

#[derive(Args)]
pub(crate) struct Push {
    /// The object tree [default: $KBUILD_OBJTREE, else kbh-out]
    #[arg(short, long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(crate) out: Option<PathBuf>,
    /// A variant of kbh.toml
    #[arg(long, value_name = "NAME")]
    pub(crate) variant: Vec<String>,
    /// The file that names the variants and the servers
    #[arg(long, value_name = "FILE", default_value = "kbh.toml")]
    pub(crate) project: PathBuf,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct Doctor {
    /// The variables that choose a compiler: CROSS_COMPILE, LLVM, CC, LD, HOSTCC
    #[arg(value_name = "VAR=VALUE")]
    pub(crate) for_make: Vec<OsString>,
    #[command(flatten)]
    pub(crate) tools: Toolchain,
    #[command(flatten)]
    pub(crate) sandbox: Sandbox,
    /// The store [default: $KBH_STORE, else $XDG_CACHE_HOME/kbh]
    #[arg(long, value_name = "DIR")]
    pub(crate) store: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
    /// Only print an AppArmor profile that lets this kbh use user namespaces
    #[arg(long, exclusive = true)]
    pub(crate) apparmor: bool,
}

#[derive(Args)]
pub(crate) struct Listing {
    #[command(flatten)]
    pub(crate) trees: Trees,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Flatten {
    /// A new or empty directory to write the tree into
    #[arg(value_name = "DIR", required_unless_present = "diff", conflicts_with = "diff")]
    pub(crate) to: Option<PathBuf>,
    /// Print a patch against the base instead
    #[arg(long)]
    pub(crate) diff: bool,
    #[command(flatten)]
    pub(crate) trees: Trees,
}

/// Drops each `-j` that no number follows, as make allows. It then means what no `-j` means: a job for each core.
pub(crate) fn without_bare_jobs(arguments: &[OsString]) -> Vec<OsString> {
    let is_number = |argument: &OsString| argument.as_encoded_bytes().first().is_some_and(u8::is_ascii_digit);
    let is_bare = |at: usize| {
        (arguments[at] == "-j" || arguments[at] == "--jobs") && !arguments.get(at + 1).is_some_and(is_number)
    };
    (0..arguments.len()).filter(|&at| !is_bare(at)).map(|at| arguments[at].clone()).collect()
}

pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let parsed = parse_size::Config::new().with_binary().parse_size(text.trim());
    parsed.map_err(|_| "write a number of bytes, or one with K, M, G or T after it".into())
}
