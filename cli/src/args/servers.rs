//! The options that name servers and their credentials.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::Args;

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Servers")]
pub(crate) struct Connection {
    /// A shared cache: grpc://, grpcs://, unix:PATH, http://, https://, s3://, file:///DIRECTORY, or none [default: $KBH_REMOTE_CACHE]
    #[arg(long, value_name = "URL")]
    pub(crate) remote_cache: Option<OsString>,
    /// The instance's name on the servers [default: $KBH_REMOTE_INSTANCE]
    #[arg(long, value_name = "NAME")]
    pub(crate) remote_instance: Option<String>,
    /// A file with a bearer token [default: $KBH_REMOTE_TOKEN_FILE, else the token in $KBH_REMOTE_TOKEN]
    #[arg(long, value_name = "FILE")]
    pub(crate) remote_token_file: Option<PathBuf>,
    /// A header for every request, such as an API key [also: the lines of $KBH_REMOTE_HEADERS]
    #[arg(long, value_name = "NAME=VALUE")]
    pub(crate) remote_header: Vec<OsString>,
    /// The authority that signed the server's certificate, as PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub(crate) remote_ca: Option<PathBuf>,
    /// This client's certificate, as PEM
    #[arg(long, value_name = "FILE")]
    pub(crate) remote_client_cert: Option<PathBuf>,
    /// Its key [default: in the same file]
    #[arg(long, value_name = "FILE")]
    pub(crate) remote_client_key: Option<PathBuf>,
    /// How long a server may take to answer [default: 15]
    #[arg(long, value_name = "SECONDS")]
    pub(crate) remote_timeout: Option<NonZeroU16>,
    /// Sign uploads with this key, and trust it [default: $KBH_SIGNING_KEY]
    #[arg(long, value_name = "FILE")]
    pub(crate) signing_key: Option<PathBuf>,
    /// Take only results that one of these public keys signed [also: $KBH_TRUSTED_KEYS]
    #[arg(long, value_name = "KEY | FILE")]
    pub(crate) trusted_key: Vec<OsString>,
}

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Servers")]
pub(crate) struct Sharing {
    /// Also write to the shared cache
    #[arg(long)]
    pub(crate) upload: bool,
    /// What to fetch from the shared cache [default: all]
    #[arg(long, value_name = "WHICH")]
    pub(crate) outputs: Option<Outputs>,
    /// A cluster to compile on, or none [default: $KBH_REMOTE_EXEC]
    #[arg(long, value_name = "URL")]
    pub(crate) remote_exec: Option<OsString>,
    /// A platform property that its workers must have
    #[arg(long, value_name = "NAME=VALUE")]
    pub(crate) remote_platform: Vec<String>,
    /// How many compiles it gets at once [default: 16]
    #[arg(long, value_name = "N")]
    pub(crate) remote_jobs: Option<NonZeroU16>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outputs {
    /// The whole object tree
    All,
    /// Images and modules, and what local actions read
    Final,
}

#[derive(Args)]
pub(crate) struct Allow {
    /// The server's address, as kbh.toml has it
    #[arg(value_name = "URL")]
    pub(crate) server: Option<String>,
    /// What it may be sent
    #[arg(value_name = "CREDENTIAL")]
    pub(crate) credentials: Vec<OsString>,
    /// Take back these allowances, or with no credential, all of the server's
    #[arg(long, requires = "server")]
    pub(crate) revoke: bool,
}
