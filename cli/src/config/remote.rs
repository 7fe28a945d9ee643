//! Turns flags, the environment and `[remote]` of `kbh.toml`, in that order of rank, into servers.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use kbh_engine::remote::{self, Access, Remote, Traffic};
use kbh_engine::{Problem, limits};

use crate::args::{Connection, Outputs, Sharing};
use crate::config::environment::variable;
use crate::config::{keys, project};

const DEFAULT_TIMEOUT: u16 = 15;
const DEFAULT_JOBS: u16 = 16;

/// Returns the servers to use. If there are any, it also returns the counters of the traffic with them.
pub(crate) fn resolve(
    given: &Connection,
    sharing: &Sharing,
    file: &Path,
) -> Result<(Remote, Option<Arc<Traffic>>)> {
    let (table, folder) = (project::remote(file)?, file.parent().unwrap_or(Path::new("")));
    let url = |flag: &Option<OsString>, name, own: &Option<String>| {
        flag.clone()
            .or_else(|| variable(name))
            .or(own.clone().map(Into::into))
            .filter(|url| !url.is_empty() && url != "none")
    };
    let cache = url(&given.remote_cache, "KBH_REMOTE_CACHE", &table.cache);
    let cluster = url(&sharing.remote_exec, "KBH_REMOTE_EXEC", &table.exec);
    let mut remote = Remote::default();
    if sharing.upload && cache.is_none() {
        return Err(Problem::new(
            "there is nowhere to upload to",
            "no shared cache is named",
            "add --remote-cache URL",
        )
        .into());
    } else if cache.is_none() && cluster.is_none() {
        return Ok((remote, None));
    }
    let path = |flag: &Option<PathBuf>, name, own: &Option<PathBuf>| {
        flag.clone().or_else(|| variable(name).map(Into::into)).or(own.as_ref().map(|own| folder.join(own)))
    };
    let read = |file: Option<PathBuf>| file.map(|file| limits::read(&file, limits::SECRET)).transpose();
    let mut access = Access::default();
    let instance = variable("KBH_REMOTE_INSTANCE").map(|name| name.to_string_lossy().into_owned());
    access.instance = given.remote_instance.clone().or(instance).or(table.instance).unwrap_or_default();
    access.timeout =
        Duration::from_secs(given.remote_timeout.or(table.timeout).map_or(DEFAULT_TIMEOUT, u16::from).into());
    access.authority = read(path(&given.remote_ca, "KBH_REMOTE_CA", &table.ca))?;
    let certificate = read(path(&given.remote_client_cert, "KBH_REMOTE_CLIENT_CERT", &table.client_cert))?;
    access.identity = match (
        certificate,
        read(path(&given.remote_client_key, "KBH_REMOTE_CLIENT_KEY", &table.client_key))?,
    ) {
        (None, Some(_)) => {
            return Err(Problem::new(
                "the client key is of no use alone",
                "it has no certificate",
                "add --remote-client-cert FILE",
            )
            .into());
        }
        (certificate, key) => {
            certificate.map(|certificate| (certificate.clone(), key.unwrap_or(certificate)))
        }
    };
    let in_variable = variable("KBH_REMOTE_TOKEN").map(OsString::into_encoded_bytes);
    let token_file = path(
        &given.remote_token_file,
        "KBH_REMOTE_TOKEN_FILE",
        &table.token_file.filter(|_| in_variable.is_none()),
    );
    let token = token_file.map(|file| kbh_engine::read_text(&file)).transpose()?.or(in_variable);
    access.token = token
        .map(|token| String::from_utf8_lossy(token.trim_ascii()).into_owned())
        .filter(|token| !token.is_empty());

    let listed = variable("KBH_TRUSTED_KEYS").unwrap_or_default().to_string_lossy().into_owned();
    let here = given
        .trusted_key
        .iter()
        .cloned()
        .chain(listed.split([',', ' ']).filter(|key| !key.is_empty()).map(Into::into));
    for (key, folder) in
        here.map(|key| (key, Path::new(""))).chain(table.trusted_keys.iter().map(|key| (key.into(), folder)))
    {
        remote.trust.trusted.extend(keys::public(&key, folder)?);
    }
    // A team's file may name a key that only its uploaders have.
    let signing_key =
        path(&given.signing_key, "KBH_SIGNING_KEY", &table.signing_key.filter(|_| sharing.upload));
    remote.trust.signing = signing_key.as_deref().map(keys::secret).transpose()?;

    let traffic = Arc::default();
    remote.cache = cache.as_ref().map(|url| remote::server(url, access.clone(), &traffic)).transpose()?;
    // If one server is both the cache and the cluster, they share a connection, so that its failure is
    // reported once.
    let both = remote.cache.clone().filter(|_| cache == cluster);
    remote.cluster =
        cluster.map(|url| both.map_or_else(|| remote::server(&url, access, &traffic), Ok)).transpose()?;
    remote.upload = sharing.upload;
    remote.final_outputs = sharing.outputs.or(table.outputs) == Some(Outputs::Final);
    remote.jobs = sharing.remote_jobs.or(table.jobs).map_or(DEFAULT_JOBS, u16::from).into();
    remote.platform = table.platform;
    for property in &sharing.remote_platform {
        let malformed = || {
            Problem::new(
                format_args!("{property:?} is not a platform property"),
                "it has no =",
                "write NAME=VALUE",
            )
        };
        let (name, value) = property.split_once('=').ok_or_else(malformed)?;
        remote.platform.insert(name.into(), value.into());
    }
    Ok((remote, Some(traffic)))
}
