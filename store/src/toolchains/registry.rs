//! Pulls from a registry of OCI images, as anyone or with the login that Docker or podman has stored.

use std::cell::{Cell, RefCell};
use std::fmt;

use docker_credential::DockerCredential;
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::header::{ACCEPT, CONTENT_TYPE, WWW_AUTHENTICATE};
use reqwest::{StatusCode, Url};
use serde::Deserialize;

use super::download::{self, Content};
use super::{Error, image};

const DOCKER_HUB: &str = "docker.io";
const DOCKER_HUB_API: &str = "registry-1.docker.io";
/// `docker login` keeps Docker Hub's credentials under this name.
const DOCKER_HUB_LOGIN: &str = "https://index.docker.io/v1/";
/// This variable lists the registries, other than those on loopback, that may be reached without TLS.
const INSECURE: &str = "KBH_INSECURE_REGISTRIES";
const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
                              application/vnd.docker.distribution.manifest.list.v2+json, \
                              application/vnd.docker.distribution.manifest.v2+json";

/// `HOST/REPOSITORY:TAG`, with Docker's defaults filled in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Reference {
    host: String,
    repository: String,
    pub(super) tag: String,
}

impl Reference {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let is_host = |(first, _): &(&str, &str)| first.contains(['.', ':']) || *first == "localhost";
        let (host, rest) = text.split_once('/').filter(is_host).unwrap_or((DOCKER_HUB, text));
        let (repository, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_word = |word: &str, more: &[u8]| {
            !word.is_empty()
                && !word.starts_with('.')
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || more.contains(&byte))
        };
        if !(is_word(host, b".-:[]") && repository.split('/').chain([tag]).all(|word| is_word(word, b"._-")))
        {
            return Err("it is not of the form docker://HOST/REPOSITORY:TAG".into());
        }
        let owner = if host == DOCKER_HUB && !repository.contains('/') { "library/" } else { "" };
        Ok(Self { host: host.into(), repository: format!("{owner}{repository}"), tag: tag.into() })
    }

    fn may_lack_tls(&self) -> bool {
        let name =
            self.host.rsplit_once(':').map_or(&self.host[..], |(name, _port)| name).trim_matches(['[', ']']);
        let is_loopback =
            name == "localhost" || name.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
        is_loopback
            || std::env::var(INSECURE)
                .is_ok_and(|hosts| hosts.split([',', ' ']).any(|host| host == self.host))
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}:{}", self.host, self.repository, self.tag)
    }
}

pub(super) struct Registry<'a> {
    reference: &'a Reference,
    client: Client,
    uses_tls: Cell<bool>,
    authorization: RefCell<Authorization>,
}

enum Authorization {
    None,
    Login(String, String),
    Token(String),
}

/// Servers give the token under either name.
#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

impl Authorization {
    fn add_to(&self, request: RequestBuilder) -> RequestBuilder {
        match self {
            Self::None => request,
            Self::Login(user, password) => request.basic_auth(user, Some(password)),
            Self::Token(token) => request.bearer_auth(token),
        }
    }
}

impl<'a> Registry<'a> {
    pub(super) fn new(reference: &'a Reference) -> Result<Self, Error> {
        Ok(Self {
            reference,
            client: download::client()?,
            uses_tls: true.into(),
            authorization: Authorization::None.into(),
        })
    }

    fn get(&self, path: &str) -> Result<Content, Error> {
        let Reference { host, repository, .. } = self.reference;
        let host = if host == DOCKER_HUB { DOCKER_HUB_API } else { host };
        let send = || {
            let scheme = if self.uses_tls.get() { "https" } else { "http" };
            let request = self.client.get(format!("{scheme}://{host}/v2/{repository}/{path}"));
            download::send(self.authorization.borrow().add_to(request.header(ACCEPT, MANIFEST_TYPES)))
        };
        let mut answer = match send() {
            Err(_) if self.reference.may_lack_tls() && self.uses_tls.replace(false) => send()?,
            answer => answer?,
        };
        if answer.status() == StatusCode::UNAUTHORIZED {
            self.authorization.replace(self.authorize(&answer)?);
            answer = send()?;
        }
        if answer.status() == StatusCode::UNAUTHORIZED {
            return Err(Error::Unusable("its registry has no such image, or wants a `docker login`".into()));
        }
        download::content_of(answer)
    }

    /// Gets what the registry's `refusal` asks for.
    fn authorize(&self, refusal: &Response) -> Result<Authorization, Error> {
        let host = &self.reference.host;
        let of_docker =
            docker_credential::get_credential(if host == DOCKER_HUB { DOCKER_HUB_LOGIN } else { host });
        let (login, identity_token) =
            match of_docker.or_else(|_| docker_credential::get_podman_credential(host)) {
                Ok(DockerCredential::UsernamePassword(user, password)) => {
                    (Authorization::Login(user, password), None)
                }
                Ok(DockerCredential::IdentityToken(token)) => (Authorization::None, Some(token)),
                Err(_) => (Authorization::None, None),
            };
        let challenges = refusal.headers().get(WWW_AUTHENTICATE).and_then(|value| value.to_str().ok());
        let challenges = http_auth::parse_challenges(challenges.unwrap_or_default()).unwrap_or_default();
        let Some(bearer) =
            challenges.iter().find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Ok(login);
        };
        let parameter = |name| Some(bearer.params.iter().find(|(own, _)| *own == name)?.1.to_unescaped());
        let malformed = || Error::Unreachable("its registry gives no usable token".into());
        let realm = parameter("realm").and_then(|realm| Url::parse(&realm).ok());
        let realm =
            realm.filter(|realm| realm.scheme() == "https" || !self.uses_tls.get()).ok_or_else(malformed)?;
        let scope = format!("repository:{}:pull", self.reference.repository);
        let mut fields = vec![("scope", scope)];
        fields.extend(parameter("service").map(|name| ("service", name)));
        let request = match identity_token {
            Some(token) => {
                let grant =
                    [("grant_type", "refresh_token"), ("refresh_token", &token), ("client_id", "kbh")];
                fields.extend(grant.map(|(name, value)| (name, value.into())));
                let form = with_fields(realm.clone(), &fields).query().unwrap_or_default().to_owned();
                self.client.post(realm).header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form)
            }
            None => login.add_to(self.client.get(with_fields(realm, &fields))),
        };
        let answer = download::content_of(download::send(request)?)?;
        let grant: Grant = serde_json::from_slice(&answer.read_all(1 << 20)?).map_err(|_| malformed())?;
        grant.token.or(grant.access_token).map(Authorization::Token).ok_or_else(malformed)
    }
}

fn with_fields(mut url: Url, fields: &[(&str, String)]) -> Url {
    url.query_pairs_mut().extend_pairs(fields);
    url
}

impl image::Source for Registry<'_> {
    fn tagged(&self, tag: Option<&str>, pinned: Option<&str>) -> Result<Content, Error> {
        // A registry's tag may have moved on since it was pinned.
        pinned.map_or_else(
            || self.get(&format!("manifests/{}", tag.unwrap_or_default())),
            |sha256| self.manifest(sha256),
        )
    }

    fn manifest(&self, sha256: &str) -> Result<Content, Error> {
        self.get(&format!("manifests/sha256:{sha256}"))
    }

    fn layer(&self, sha256: &str) -> Result<Content, Error> {
        self.get(&format!("blobs/sha256:{sha256}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_have_dockers_defaults_and_only_loopback_may_lack_tls() {
        let parsed = ["debian", "team/gcc:14", "localhost/gcc", "127.0.0.1:5000/a/b:c"]
            .map(|text| Reference::parse(text).unwrap());
        assert_eq!(
            parsed.each_ref().map(Reference::to_string),
            [
                "docker.io/library/debian:latest",
                "docker.io/team/gcc:14",
                "localhost/gcc:latest",
                "127.0.0.1:5000/a/b:c"
            ]
        );
        assert_eq!(parsed.map(|reference| reference.may_lack_tls()), [false, false, true, true]);
        assert!(
            ["", "a/../b", "me:password@example.org/gcc", "gcc:a?b"]
                .iter()
                .all(|text| Reference::parse(text).is_err())
        );
    }
}
