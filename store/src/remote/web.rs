//! Connects to a web server, and makes the HTTP requests of a bucket too.

use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::StreamExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, CONTENT_LENGTH};
use reqwest::redirect::Policy;
use reqwest::{Identity, StatusCode, Url};

use super::objects::Client;
use super::tls::Authorities;
use super::{Access, Fault};

const MOST_REDIRECTS: usize = 10;
/// So much of a refusal is searched for its reason.
const LONGEST_REFUSAL: usize = 16 << 10;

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

pub(super) fn open(url: &str, access: &Access) -> Result<Client, String> {
    let connector = Connector::new(access, url.starts_with("https:"), Service::Web)?;
    let builder = HttpBuilder::new().with_url(url).with_retry(no_retries()).with_http_connector(connector);
    let client: Arc<dyn ObjectStore> = Arc::new(builder.build().map_err(|error| Fault::from(error).text)?);
    Ok(Box::new(move || client.clone()))
}

/// Every kind of server has its requests repeated in the same way, by [`Link`](super::link::Link).
pub(super) fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// Sends requests with the user's headers and certificates, and turns a refusal into a [`Fault`].
#[derive(Clone, Debug)]
pub(super) struct Connector {
    client: reqwest::Client,
    service: Service,
}

#[derive(Clone, Debug)]
pub(super) enum Service {
    Web,
    /// If it refuses a request for being signed for another region than its own, that is put into `region`.
    Bucket {
        region: Option<Arc<OnceLock<String>>>,
    },
}

impl Connector {
    pub(super) fn new(access: &Access, uses_tls: bool, service: Service) -> Result<Self, String> {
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
        let authorities = access.authority.as_deref().map(Authorities::parse).transpose()?;
        let own_tls = authorities.map(|own| own.into_settings(access.identity.as_ref())).transpose()?;
        let build = || {
            let mut client = crate::http::builder().default_headers(headers).redirect(redirects);
            if let Some(settings) = own_tls {
                client = client.tls_backend_preconfigured(settings);
            } else if let Some((certificate, key)) = &access.identity {
                client = client.identity(Identity::from_pem(&[&certificate[..], key].join(&b'\n'))?);
            } else if !uses_tls {
                // A machine with no authorities at all can still use plain HTTP.
                client = client.tls_certs_only([]);
            }
            client.build()
        };
        let client = build()
            .map_err(|error| format!("TLS cannot be set up for it: {}", crate::http::last_cause(&error)))?;
        Ok(Self { client, service })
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
        let (mut head, body) = self.client.call(request).await?.into_parts();
        let status = head.status;
        if status.is_success() {
            // An answer in chunks states no length. object_store insists on one, of which kbh makes no use.
            head.headers.entry(CONTENT_LENGTH).or_insert(0.into());
            return Ok(HttpResponse::from_parts(head, body));
        }
        let (mut pieces, mut refusal) = (body.bytes_stream(), Vec::new());
        while refusal.len() < LONGEST_REFUSAL
            && let Some(Ok(piece)) = pieces.next().await
        {
            refusal.extend_from_slice(&piece);
        }
        let is_bucket = matches!(self.service, Service::Bucket { .. });
        let stated = |name| element(&refusal, name).filter(|_| is_bucket);
        let region = head.headers.get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
        let region = region.map(String::from).or(stated("Region")).filter(|region| is_name(region));
        let mut may_pass = crate::http::may_pass(status);
        let advice = match (status, stated("Code").as_deref(), region) {
            (_, Some("NoSuchBucket"), _) => "; it has no such bucket".into(),
            // After these, the directory of an instance is made and the request repeated.
            (StatusCode::NOT_FOUND | StatusCode::CONFLICT, ..) => {
                return Ok(HttpResponse::from_parts(head, refusal.into()));
            }
            (StatusCode::FORBIDDEN, None | Some("AccessDenied"), _) if is_bucket => {
                "; S3 says so for a missing object too, unless you may list the bucket".into()
            }
            (StatusCode::MOVED_PERMANENTLY | StatusCode::BAD_REQUEST, _, Some(stated)) => {
                let advice = format!("; it says that its region is {stated:.40}");
                if let Service::Bucket { region: Some(region) } = &self.service {
                    region.get_or_init(|| stated);
                    may_pass = true;
                }
                advice
            }
            _ if status.is_redirection() => "; check the address, and for a bucket its region".into(),
            _ => String::new(),
        };
        let reason =
            stated("Message").or(stated("Code")).map(|text| format!(" ({text})")).unwrap_or_default();
        let fault = Fault { text: format!("it answers {method} with {status}{reason}{advice}"), may_pass };
        Err(HttpError::new(HttpErrorKind::Unknown, fault))
    }
}

/// Says whether `text` can be the name of a bucket or of a region.
pub(super) fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

/// Returns the text of the element `name` in one of S3's refusals, in a form that is fit for a terminal.
fn element(refusal: &[u8], name: &str) -> Option<String> {
    let refusal = String::from_utf8_lossy(refusal);
    let (text, _) = refusal.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    Some(text.chars().filter(|letter| !letter.is_control()).take(300).collect()).filter(|_| !text.is_empty())
}
