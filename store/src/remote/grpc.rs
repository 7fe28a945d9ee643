//! One connection to a server of the Remote Execution API, version 2: TLS, headers and capabilities.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};

use super::link::Link;
use super::tls::Authorities;
use super::{Access, Fault, Name};

pub(crate) const SHA256: i32 = api::digest_function::Value::Sha256 as i32;
pub(crate) const ZSTD: i32 = api::compressor::Value::Zstd as i32;

/// The size of a batch for a server that states no limit. Buildbarn is one, and refuses more than 2 MiB.
const DEFAULT_BATCH: u64 = 1 << 20;
/// gRPC's usual limit on a message, less what servers keep of it for themselves. buildbox-casd keeps 64 KiB.
const LARGEST_BATCH: u64 = (4 << 20) - (256 << 10);
pub(crate) const LARGEST_ANSWER: usize = 16 << 20;
/// The server's deadline allows for this many bytes a second, which is far less than the client's does.
const SERVERS_RATE: u64 = 1 << 10;
const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

pub(crate) struct Grpc {
    endpoint: Endpoint,
    pub(crate) instance: String,
    headers: MetadataMap,
    channel: OnceLock<Channel>,
    abilities: OnceLock<Abilities>,
    pub(crate) link: Arc<Link>,
}

pub(crate) struct Abilities {
    /// How many bytes one batch may hold.
    pub(crate) batch: u64,
    /// The server compresses streams, and the batches that are read. The next field says the same of
    /// batches that are written.
    pub(crate) zstd: bool,
    pub(crate) zstd_in_batches: bool,
    pub(crate) can_update: bool,
    can_execute: bool,
    can_store: bool,
}

impl Grpc {
    pub(crate) fn new(url: &str, access: Access, link: Arc<Link>) -> Result<Self, String> {
        let endpoint = endpoint(url, &access)?
            .connect_timeout(2 * access.timeout)
            .initial_connection_window_size(64 << 20)
            .initial_stream_window_size(8 << 20);
        let mut headers = MetadataMap::from_headers(access.all_headers()?);
        // With this, a server's own pages can tell which requests belong to one run of which tool.
        let about = api::RequestMetadata {
            tool_details: Some(api::ToolDetails {
                tool_name: "kbh".into(),
                tool_version: env!("CARGO_PKG_VERSION").into(),
            }),
            tool_invocation_id: new_uuid(),
            ..Default::default()
        };
        headers.insert_bin(REQUEST_METADATA, MetadataValue::from_bytes(&about.encode_to_vec()));
        Ok(Self {
            endpoint,
            instance: access.instance,
            headers,
            channel: Default::default(),
            abilities: Default::default(),
            link,
        })
    }

    /// Returns what the server offers as a cache, or an error if it is none.
    pub(crate) fn abilities(&self) -> Result<&Abilities, Fault> {
        let abilities = Some(self.any_abilities()?).filter(|abilities| abilities.can_store);
        abilities.ok_or_else(|| "it offers no cache with SHA-256 digests".into())
    }

    pub(crate) fn can_execute(&self) -> Result<bool, Fault> {
        Ok(self.any_abilities()?.can_execute)
    }

    /// Says whether the server holds blobs. A scheduler may pass on the capabilities of a storage that is elsewhere, so
    /// it is also tried.
    pub(crate) fn has_storage(&self) -> Result<bool, Fault> {
        use api::content_addressable_storage_client::ContentAddressableStorageClient as Client;
        if !self.any_abilities()?.can_store {
            return Ok(false);
        }
        let question = api::FindMissingBlobsRequest {
            instance_name: self.instance.clone(),
            blob_digests: vec![Name::of(b"kbh").into()],
            digest_function: SHA256,
        };
        let answer = self.call(0, async |channel| {
            match Client::new(channel).find_missing_blobs(self.request(question.clone())).await {
                Err(status) if status.code() == Code::Unimplemented => Ok(false),
                answer => answer.map(|_| true),
            }
        });
        Ok(answer? == Some(true))
    }

    fn any_abilities(&self) -> Result<&Abilities, Fault> {
        // A failure is not remembered, because the server may come back.
        match self.abilities.get() {
            Some(known) => Ok(known),
            None => self.ask_abilities().map(|found| self.abilities.get_or_init(|| found)),
        }
    }

    fn ask_abilities(&self) -> Result<Abilities, Fault> {
        let question = api::GetCapabilitiesRequest { instance_name: self.instance.clone() };
        let answer = self.call(0, async |channel| {
            api::capabilities_client::CapabilitiesClient::new(channel)
                .get_capabilities(self.request(question.clone()))
                .await
        })?;
        let answer = answer.ok_or("it does not know the instance")?.into_inner();
        let cache = answer.cache_capabilities.unwrap_or_default();
        let stated = u64::try_from(cache.max_batch_total_size_bytes).ok().filter(|&bytes| bytes > 0);
        Ok(Abilities {
            batch: stated.unwrap_or(DEFAULT_BATCH).min(LARGEST_BATCH),
            zstd: cache.supported_compressors.contains(&ZSTD),
            zstd_in_batches: cache.supported_batch_update_compressors.contains(&ZSTD),
            can_update: cache.action_cache_update_capabilities.is_none_or(|updates| updates.update_enabled),
            can_execute: answer.execution_capabilities.is_some_and(|execution| execution.exec_enabled),
            can_store: cache.digest_functions.contains(&SHA256),
        })
    }

    /// Makes a request with the headers and without a deadline.
    pub(crate) fn open_request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Default::default(), message)
    }

    pub(crate) fn sized_request<T>(&self, message: T, bytes: u64) -> Request<T> {
        let mut request = self.open_request(message);
        // The server's deadline is later than the client's, so that the client is the one to see it pass.
        request.set_timeout(self.link.timeout + Duration::from_secs(1 + bytes / SERVERS_RATE));
        request
    }

    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        self.sized_request(message, 0)
    }

    /// Makes a call that moves `bytes`. Returns `None` if the server says "not found".
    pub(crate) fn call<T>(
        &self,
        bytes: u64,
        call: impl AsyncFn(Channel) -> Result<T, Status>,
    ) -> Result<Option<T>, Fault> {
        self.call_within(self.link.timeout, bytes, call)
    }

    /// Like [`Self::call`], for a call that may take as long as `patience`.
    pub(crate) fn call_within<T>(
        &self,
        patience: Duration,
        bytes: u64,
        call: impl AsyncFn(Channel) -> Result<T, Status>,
    ) -> Result<Option<T>, Fault> {
        self.link.call(patience, bytes, async || {
            match call(self.channel.get_or_init(|| self.endpoint.connect_lazy()).clone()).await {
                Err(status) if status.code() == Code::NotFound => Ok(None),
                answer => answer.map(Some).map_err(|status| Fault::from(&status)),
            }
        })
    }
}

impl From<&Status> for Fault {
    fn from(status: &Status) -> Self {
        let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
        let detail = causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string);
        Self { text: format!("{detail} ({:?})", status.code()), may_pass: may_pass(status.code()) }
    }
}

/// Returns a random UUID of version 4.
pub(crate) fn new_uuid() -> String {
    let bits = |count: u32| fastrand::u64(..1 << count);
    format!("{:08x}-{:04x}-4{:03x}-8{:03x}-{:012x}", bits(32), bits(16), bits(12), bits(12), bits(48))
}

fn may_pass(code: Code) -> bool {
    matches!(
        code,
        Code::Unavailable
            | Code::ResourceExhausted
            | Code::Aborted
            | Code::Internal
            | Code::Unknown
            | Code::Cancelled
    )
}

fn endpoint(url: &str, access: &Access) -> Result<Endpoint, String> {
    let malformed = |_| "its host or port is malformed".to_owned();
    let has_tls_files = access.authority.is_some() || access.identity.is_some();
    let (scheme, rest) = url.split_once(':').unwrap_or_default();
    let host = rest.strip_prefix("//").map(|host| host.trim_end_matches('/'));
    match (scheme, host) {
        ("grpc" | "grpcs", Some(host)) if host.is_empty() || host.contains(['/', '@', '?', '#']) => {
            Err("only a host and a port may follow the scheme; the instance and the token have options of their own".into())
        }
        ("grpc", Some(_)) if has_tls_files => Err("certificates are given, and grpc:// has no TLS; grpcs:// has".into()),
        ("grpc", Some(host)) => Endpoint::from_shared(format!("http://{host}")).map_err(malformed),
        ("grpcs", Some(host)) => {
            let mut tls = ClientTlsConfig::new();
            if let Some((certificate, key)) = &access.identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            let endpoint = Endpoint::from_shared(format!("https://{host}")).map_err(malformed)?;
            let endpoint = match &access.authority {
                Some(pem) => endpoint.tls_config_with_verifier(tls, Arc::new(Authorities::parse(pem)?)),
                None => endpoint.tls_config(tls.with_native_roots()),
            };
            endpoint.map_err(|error| {
                let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
                format!("its certificates or key cannot be used: {cause}")
            })
        }
        ("unix", _) if !rest.is_empty() => Endpoint::from_shared(url.to_owned()).map_err(malformed),
        _ => Err("it begins with none of grpc://, grpcs://, unix:, http://, https://, s3:// and file://".into()),
    }
}
