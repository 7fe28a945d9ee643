//! What the HTTP clients of shared caches and of toolchains have in common.

use std::path::PathBuf;

use reqwest::Url;

const USER_AGENT: &str = concat!("kbh/", env!("CARGO_PKG_VERSION"));

/// gRPC uses ring too, which lacks only the post-quantum key exchanges.
#[allow(deprecated)]
pub(crate) fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(crate) fn builder() -> reqwest::ClientBuilder {
    // This fails only if it has been done before.
    let _ = cryptography().install_default();
    reqwest::Client::builder().user_agent(USER_AGENT)
}

/// Returns the user and the password that `$NETRC` or `~/.netrc` has for the host of `url`. The file's `default` is not
/// used, because the address may come from someone else.
pub(crate) fn netrc_login(url: &Url) -> Result<Option<(String, String)>, String> {
    let file =
        std::env::var_os("NETRC").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".netrc")));
    let Some(file) = file.filter(|file| file.is_file()) else { return Ok(None) };
    // The parser's message is left out, since it may quote a password.
    let mut all = netrc::Netrc::from_file(&file)
        .map_err(|_| format!("{} is unreadable or malformed", file.display()))?;
    let own = url.host_str().filter(|&host| host != "default").and_then(|host| all.hosts.remove(host));
    Ok(own.map(|own| (own.login, own.password)))
}

/// Returns the innermost cause of `error`, which is the one that a user can act on.
pub(crate) fn last_cause(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |cause| cause.source()).last().unwrap_or(error).to_string()
}

/// Says whether a request that got this answer is worth repeating.
pub(crate) fn may_pass(status: reqwest::StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 423 | 429 | 500 | 502..=504)
}
