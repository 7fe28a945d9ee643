//! Connects to a web server, and makes the HTTP requests of a bucket too.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::http::{HttpBuilder, HttpStore};
use object_store::{ClientOptions, RetryConfig};
use percent_encoding::percent_decode_str;
use reqwest::header::AUTHORIZATION;
use reqwest::redirect::Policy;
use reqwest::{Certificate, Identity, StatusCode, Url};

use super::{Access, Fault};

const MOST_REDIRECTS: usize = 10;

/// Moves the user and the password from `url` into `access`, or else those that `~/.netrc` has for its host. Returns the
/// rest of the address.
pub(super) fn take_password(url: &str, access: &mut Access) -> Result<String, String> {
    let mut url = Url::parse(url).map_err(|error| format!("it is malformed: {error}"))?;
    let is_authorized = access.all_headers()?.contains_key(AUTHORIZATION);
    let login = match (url.username(), url.password()) {
        ("", None) if is_authorized => None,
        ("", None) => {
            crate::http::netrc_login(&url)?.map(|(user, password)| format!("{user}:{password}").into_bytes())
        }
        _ if is_authorized => {
            return Err("it has a password, and a token or an authorization header is given too".into());
        }
        (user, password) => {
            Some(percent_decode_str(&format!("{user}:{}", password.unwrap_or_default())).collect())
        }
    };
    let header =
        |login: Vec<u8>| (AUTHORIZATION.to_string(), format!("Basic {}", BASE64_STANDARD.encode(login)));
    access.headers.extend(login.map(header));
    let _ = url.set_username("").and(url.set_password(None));
    Ok(url.as_str().trim_end_matches('/').into())
}

pub(super) fn open(url: &str, access: &Access) -> Result<HttpStore, String> {
    let connector = Connector::new(access, url.starts_with("https:"), "")?;
    let builder = HttpBuilder::new().with_url(url).with_retry(no_retries()).with_http_connector(connector);
    builder.build().map_err(|error| Fault::from(error).text)
}

/// Every kind of server has its requests repeated in the same way, by [`Link`](super::link::Link).
pub(super) fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// Sends requests with the user's headers and certificates, and turns a refusal into a [`Fault`].
#[derive(Clone, Debug)]
pub(super) struct Connector {
    client: reqwest::Client,
    /// What to add to the message if the server answers "forbidden".
    if_forbidden: &'static str,
}

impl Connector {
    pub(super) fn new(access: &Access, uses_tls: bool, if_forbidden: &'static str) -> Result<Self, String> {
        if !uses_tls && (access.authority.is_some() || access.identity.is_some()) {
            return Err("certificates are given, and http:// has no TLS; https:// has".into());
        }
        let headers = access.all_headers()?;
        let has_credentials = !headers.is_empty() || access.identity.is_some();
        let redirects = Policy::custom(move |next| {
            let is_elsewhere = next.previous().iter().any(|url| url.origin() != next.url().origin());
            let is_refused = next.previous().len() > MOST_REDIRECTS || has_credentials && is_elsewhere;
            if is_refused { next.stop() } else { next.follow() }
        });
        let build = || {
            let mut client = crate::http::builder().default_headers(headers).redirect(redirects);
            // A machine with no authorities at all can still use plain HTTP.
            if access.authority.is_some() || !uses_tls {
                client = client.tls_certs_only(Certificate::from_pem_bundle(
                    access.authority.as_deref().unwrap_or_default(),
                )?);
            }
            if let Some((certificate, key)) = &access.identity {
                client = client.identity(Identity::from_pem(&[&certificate[..], key].join(&b'\n'))?);
            }
            client.build()
        };
        let client = build()
            .map_err(|error| format!("TLS cannot be set up for it: {}", crate::http::last_cause(&error)))?;
        Ok(Self { client, if_forbidden })
    }
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let method = request.method().clone();
        let answer = self.client.call(request).await?;
        let status = answer.status();
        let advice = match status {
            // After the last two, the directory of an instance is made and the request repeated.
            _ if status.is_success() => return Ok(answer),
            StatusCode::NOT_FOUND | StatusCode::CONFLICT => return Ok(answer),
            StatusCode::FORBIDDEN => self.if_forbidden,
            _ if status.is_redirection() => "; check the address, and for a bucket its region",
            _ => "",
        };
        let may_pass = matches!(status.as_u16(), 408 | 423 | 429 | 500 | 502..=504);
        let fault = Fault { text: format!("it answers {method} with {status}{advice}"), may_pass };
        Err(HttpError::new(HttpErrorKind::Unknown, fault))
    }
}
