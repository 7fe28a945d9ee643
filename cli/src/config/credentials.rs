//! Gathers the credentials for the servers, and refuses those that only a `kbh.toml` would send there.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kbh_engine::remote::{Access, Server};
use kbh_engine::{Problem, limits};

use crate::args::Connection;
use crate::config::allowed::{self, Allowed, Credential};
use crate::config::environment::variable;
use crate::config::project::{RemoteTable, TypedPath};

const DEFAULT_TIMEOUT: u16 = 15;

/// A setting, with who has made it.
#[derive(Clone)]
pub(super) struct Chosen<T> {
    pub(super) value: T,
    /// It is in `kbh.toml`, and in no flag or variable of the user's.
    pub(super) is_projects: bool,
}

/// Returns the value of the flag, or else that of the variable `name`, or else the project's `own`.
pub(super) fn choose<T: From<OsString> + Clone>(
    flag: &Option<T>,
    name: &str,
    own: Option<T>,
) -> Option<Chosen<T>> {
    let users = flag.clone().or_else(|| variable(name).map(T::from));
    let is_projects = users.is_none();
    users.or(own).map(|value| Chosen { value, is_projects })
}

pub(super) struct Credentials {
    pub(super) access: Access,
    /// All of `access` that is the user's to give away.
    sent: Vec<Chosen<Credential>>,
    /// It is present if `kbh.toml` has chosen the authority.
    authority: Option<Credential>,
}

impl Credentials {
    /// `directory` is that of the file with the `table`.
    pub(super) fn gather(given: &Connection, table: &RemoteTable, directory: &Path) -> Result<Self, Problem> {
        let path = |flag, name, own: &Option<TypedPath>| {
            choose(flag, name, own.as_ref().map(|own| directory.join(own)))
        };
        let read = |file: &Option<Chosen<PathBuf>>| {
            file.as_ref().map(|file| limits::read(&file.value, limits::SECRET)).transpose()
        };
        let mut access = Access::default();
        let instance = variable("KBH_REMOTE_INSTANCE").map(|name| name.to_string_lossy().into_owned());
        access.instance =
            given.remote_instance.clone().or(instance).or(table.instance.clone()).unwrap_or_default();
        access.timeout = Duration::from_secs(
            given.remote_timeout.or(table.timeout).map_or(DEFAULT_TIMEOUT, u16::from).into(),
        );

        let authority = path(&given.remote_ca, "KBH_REMOTE_CA", &table.ca);
        let certificate = path(&given.remote_client_cert, "KBH_REMOTE_CLIENT_CERT", &table.client_cert);
        let key = path(&given.remote_client_key, "KBH_REMOTE_CLIENT_KEY", &table.client_key);
        if key.is_some() && certificate.is_none() {
            let help = "add --remote-client-cert FILE";
            return Err(Problem::new("the client key is of no use alone", "it has no certificate", help));
        }
        access.authority = read(&authority)?;
        access.identity = read(&certificate)?.zip(read(&key.clone().or(certificate.clone()))?);

        let in_variable = variable("KBH_REMOTE_TOKEN").map(OsString::into_encoded_bytes);
        let own_file = table.token_file.clone().filter(|_| in_variable.is_none());
        let token_file = path(&given.remote_token_file, "KBH_REMOTE_TOKEN_FILE", &own_file);
        let token =
            token_file.as_ref().map(|file| kbh_engine::read_text(&file.value)).transpose()?.or(in_variable);
        access.token = token
            .map(|token| String::from_utf8_lossy(token.trim_ascii()).into_owned())
            .filter(|token| !token.is_empty());
        access.headers = headers(given)?;

        let token = (access.token.is_some() && token_file.is_none()).then(Credential::token);
        let of_user = access.headers.iter().map(|(name, _)| Credential::header(name)).chain(token);
        let files = [certificate, key, token_file].into_iter().flatten();
        let sent = files
            .map(|file| Chosen { value: Credential::file(&file.value), is_projects: file.is_projects })
            .chain(of_user.map(|value| Chosen { value, is_projects: false }))
            .collect();
        let is_projects = |_: &&[u8]| authority.as_ref().is_some_and(|file| file.is_projects);
        let authority = access.authority.as_deref().filter(is_projects).map(Credential::authority);
        Ok(Self { access, sent, authority })
    }

    /// Returns the refusal, if `server` would be sent a credential that the user has neither paired with it nor allowed.
    /// `is_projects` says whether `project` has chosen the server.
    pub(super) fn refusal(
        &self,
        server: &Server,
        is_projects: bool,
        project: &Path,
    ) -> Result<Option<Problem>, Problem> {
        let aws = Chosen { value: Credential::aws(), is_projects: false };
        let sent = self
            .sent
            .iter()
            .filter(|_| server.gets_access())
            .chain(server.gets_aws_credentials().then_some(&aws));
        let is_unpaired =
            |credential: &&Chosen<_>| is_projects || self.authority.is_some() || credential.is_projects;
        let mut needed = Vec::from_iter(sent.filter(is_unpaired).map(|credential| &credential.value));
        if needed.is_empty() {
            return Ok(None);
        }
        let allowed = Allowed::read()?;
        needed.extend(&self.authority);
        needed.retain(|credential| !allowed.has(server.address(), credential));
        Ok((!needed.is_empty()).then(|| {
            Problem::new(
                format_args!(
                    "{} would send a credential of yours to {:?}",
                    project.display(),
                    server.address()
                ),
                "that file may have come with a checkout, and you have not allowed this",
                format_args!("if you trust the server, run: {}", allowed::command(server.address(), &needed)),
            )
        }))
    }
}

/// Returns the headers of the flags, and those of the environment that have other names.
fn headers(given: &Connection) -> Result<Vec<(String, String)>, Problem> {
    let split = |text: &str| {
        // The text is not shown, because it may be all secret.
        let malformed =
            || Problem::new("a header for the servers is malformed", "it has no =", "write NAME=VALUE");
        let (name, value) = text.split_once(['=', ':']).ok_or_else(malformed)?;
        Ok::<_, Problem>((name.trim().to_ascii_lowercase(), value.trim().to_owned()))
    };
    let exported = variable("KBH_REMOTE_HEADERS").unwrap_or_default();
    let exported = exported.to_string_lossy();
    let lines = exported.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
    let mut all = lines.map(split).collect::<Result<Vec<_>, _>>()?;
    let flags = given
        .remote_header
        .iter()
        .map(|flag| split(&flag.to_string_lossy()))
        .collect::<Result<Vec<_>, _>>()?;
    all.retain(|(name, _)| flags.iter().all(|(own, _)| own != name));
    Ok([all, flags].concat())
}
