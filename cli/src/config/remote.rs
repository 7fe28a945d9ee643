//! Turns flags, the environment and `[remote]` of `kbh.toml`, in that order of rank, into servers.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use kbh_engine::Problem;
use kbh_engine::remote::{self, Remote, Traffic};

use crate::args::{Connection, Outputs, Sharing};
use crate::config::credentials::{Chosen, Credentials, choose};
use crate::config::environment::variable;
use crate::config::{keys, project};
use crate::output::terminal::{WARNING, say_once};

const DEFAULT_JOBS: u16 = 16;

/// Returns the servers to use. If there are any, it also returns the counters of the traffic with them.
pub(crate) fn resolve(
    given: &Connection,
    sharing: &Sharing,
    file: &Path,
) -> Result<(Remote, Option<Arc<Traffic>>)> {
    let (table, directory) = (project::remote(file)?, file.parent().unwrap_or(Path::new("")));
    let url = |flag: &Option<OsString>, name, own: &Option<String>| {
        choose(flag, name, own.clone().map(Into::into))
            .filter(|url| !url.value.is_empty() && url.value != "none")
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
    let credentials = Credentials::gather(given, &table, directory)?;

    let listed = variable("KBH_TRUSTED_KEYS").unwrap_or_default().to_string_lossy().into_owned();
    let here = given
        .trusted_key
        .iter()
        .cloned()
        .chain(listed.split([',', ' ']).filter(|key| !key.is_empty()).map(Into::into));
    for (key, directory) in here
        .map(|key| (key, Path::new("")))
        .chain(table.trusted_keys.iter().map(|key| (key.as_os_str().into(), directory)))
    {
        remote.trust.trusted.extend(keys::public(&key, directory)?);
    }
    // A team's file may name a key that only its uploaders have.
    let own_key = table.signing_key.filter(|_| sharing.upload).map(|own| directory.join(own));
    let signing_key = choose(&given.signing_key, "KBH_SIGNING_KEY", own_key);
    remote.trust.signing = signing_key.map(|file| keys::secret(&file.value)).transpose()?;

    let traffic = Arc::default();
    let connect = |url: &Option<Chosen<OsString>>, is_required: bool| -> Result<_> {
        let Some(url) = url else { return Ok(None) };
        let server = remote::server(&url.value, credentials.access.clone(), &traffic)?;
        let Some(refusal) = credentials.refusal(&server, url.is_projects, file)? else {
            return Ok(Some(server));
        };
        if is_required {
            return Err(refusal.into());
        }
        say_once(format_args!("{WARNING}: going on without a server: {refusal}"));
        Ok(None)
    };
    remote.cache = connect(&cache, sharing.upload)?;
    // If one server is both the cache and the cluster, they share a connection, so that its failure is
    // reported once.
    let is_same =
        cache.as_ref().zip(cluster.as_ref()).is_some_and(|(cache, cluster)| cache.value == cluster.value);
    remote.cluster = match remote.cache.clone().filter(|_| is_same) {
        None => connect(&cluster, false)?,
        both => both,
    };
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
