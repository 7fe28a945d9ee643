//! One connection: TLS, the token, capabilities, deadlines and retries, and the action cache.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(super) use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use prost::Message;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tonic::metadata::{AsciiMetadataValue, MetadataValue};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};

use super::{Access, Backend, Fault, Name, Read, Take, Traffic};
use crate::Digest;

pub(super) const SHA256: i32 = api::digest_function::Value::Sha256 as i32;
pub(super) const ZSTD: i32 = api::compressor::Value::Zstd as i32;

/// gRPC's usual limit on a message, which a server that states no limit may well have.
const MESSAGE: u64 = 4 << 20;
/// Servers keep a part of that limit for themselves, and not all say so. buildbox-casd keeps 64 KiB.
const ENVELOPE: u64 = 256 << 10;
pub(super) const LARGEST_ANSWER: usize = 16 << 20;
const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Grpc {
    endpoint: Endpoint,
    pub(super) instance: String,
    token: Option<(String, AsciiMetadataValue)>,
    pub(super) timeout: Duration,
    pub(super) traffic: Arc<Traffic>,
    line: OnceLock<Result<Line, Fault>>,
    abilities: OnceLock<Result<Abilities, Fault>>,
    stopped: watch::Sender<bool>,
}

struct Line {
    channel: Channel,
    /// It is `None` only while this value is being dropped.
    runtime: Option<Runtime>,
}

pub(super) struct Abilities {
    /// How many bytes one batch may hold.
    pub(super) batch: u64,
    /// The server compresses streams, and the batches that are read. The next field says the same of
    /// batches that are written.
    pub(super) zstd: bool,
    pub(super) zstd_in_batches: bool,
    pub(super) can_update: bool,
    can_execute: bool,
    can_store: bool,
}

impl Grpc {
    pub(super) fn new(url: &str, access: Access, traffic: Arc<Traffic>) -> Result<Self, String> {
        let endpoint =
            endpoint(url, &access)?.connect_timeout(access.timeout).initial_connection_window_size(64 << 20);
        let bearer = |token: String| {
            let mut value = MetadataValue::try_from(format!("Bearer {token}"))
                .map_err(|_| "the token is not one line of ASCII")?;
            value.set_sensitive(true);
            Ok::<_, String>((token, value))
        };
        Ok(Self {
            endpoint: endpoint.initial_stream_window_size(8 << 20),
            token: access.token.map(bearer).transpose()?,
            instance: access.instance,
            timeout: access.timeout,
            traffic,
            line: OnceLock::new(),
            abilities: OnceLock::new(),
            stopped: watch::Sender::new(false),
        })
    }

    pub(super) fn stop(&self) {
        self.stopped.send_replace(true);
    }

    /// Returns what the server offers as a cache, or an error if it is none.
    pub(super) fn abilities(&self) -> Result<&Abilities, Fault> {
        let abilities = Some(self.any_abilities()?).filter(|abilities| abilities.can_store);
        abilities.ok_or_else(|| "it offers no cache with SHA-256 digests".into())
    }

    pub(super) fn can_execute(&self) -> Result<bool, Fault> {
        Ok(self.any_abilities()?.can_execute)
    }

    /// Says whether the server holds blobs. A scheduler may pass on the capabilities of a storage that is elsewhere, so
    /// it is also tried.
    pub(super) fn has_storage(&self) -> Result<bool, Fault> {
        use api::content_addressable_storage_client::ContentAddressableStorageClient as Client;
        if !self.any_abilities()?.can_store {
            return Ok(false);
        }
        let question = api::FindMissingBlobsRequest {
            instance_name: self.instance.clone(),
            blob_digests: vec![Name::of(b"kbh").into()],
            digest_function: SHA256,
        };
        let answer = self.call(self.timeout, async |channel| {
            match Client::new(channel).find_missing_blobs(self.request(question.clone())).await {
                Err(status) if status.code() == Code::Unimplemented => Ok(false),
                answer => answer.map(|_| true),
            }
        });
        Ok(answer? == Some(true))
    }

    fn any_abilities(&self) -> Result<&Abilities, Fault> {
        self.abilities.get_or_init(|| self.ask_abilities()).as_ref().map_err(Fault::clone)
    }

    fn ask_abilities(&self) -> Result<Abilities, Fault> {
        let question = api::GetCapabilitiesRequest { instance_name: self.instance.clone() };
        let answer = self.call(self.timeout, async |channel| {
            api::capabilities_client::CapabilitiesClient::new(channel)
                .get_capabilities(self.request(question.clone()))
                .await
        })?;
        let answer = answer.ok_or("it does not know the instance")?.into_inner();
        let cache = answer.cache_capabilities.unwrap_or_default();
        let stated = u64::try_from(cache.max_batch_total_size_bytes).ok().filter(|&bytes| bytes > 0);
        Ok(Abilities {
            batch: stated.unwrap_or(MESSAGE).min(MESSAGE - ENVELOPE),
            zstd: cache.supported_compressors.contains(&ZSTD),
            zstd_in_batches: cache.supported_batch_update_compressors.contains(&ZSTD),
            can_update: cache.action_cache_update_capabilities.is_none_or(|updates| updates.update_enabled),
            can_execute: answer.execution_capabilities.is_some_and(|execution| execution.exec_enabled),
            can_store: cache.digest_functions.contains(&SHA256),
        })
    }

    /// Makes a request with the token and without a deadline.
    pub(super) fn open_request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some((_, value)) = &self.token {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    pub(super) fn sized_request<T>(&self, message: T, bytes: u64) -> Request<T> {
        let mut request = self.open_request(message);
        // The server's deadline is a little later than the client's, so that the client is the one to see
        // it pass.
        request.set_timeout(self.deadline(bytes) + Duration::from_secs(1));
        request
    }

    pub(super) fn request<T>(&self, message: T) -> Request<T> {
        self.sized_request(message, 0)
    }

    pub(super) fn deadline(&self, bytes: u64) -> Duration {
        super::deadline(self.timeout, bytes)
    }

    /// Makes a call, and again after a pause if its failure may pass. `None` if the server says "not found".
    pub(super) fn call<T>(
        &self,
        deadline: Duration,
        call: impl AsyncFn(Channel) -> Result<T, Status>,
    ) -> Result<Option<T>, Fault> {
        let line = self.line.get_or_init(|| Line::open(&self.endpoint)).as_ref().map_err(Fault::clone)?;
        let attempts = async {
            let mut attempt = 1;
            loop {
                self.traffic.round_trips.fetch_add(1, Relaxed);
                match tokio::time::timeout(deadline, call(line.channel.clone())).await {
                    Err(_) => return Err(format!("it gave no answer in {deadline:.0?}")),
                    Ok(Ok(answer)) => return Ok(Some(answer)),
                    Ok(Err(status)) if status.code() == Code::NotFound => return Ok(None),
                    Ok(Err(status)) if attempt == ATTEMPTS || !may_pass(status.code()) => {
                        return Err(self.describe(&status));
                    }
                    Ok(Err(_)) => {}
                }
                // The pause is a little longer by a random amount, so that many clients do not all come
                // back at once.
                let jitter = (RandomState::new().hash_one(attempt) % 256) as u32;
                tokio::time::sleep(FIRST_PAUSE * (1 << (attempt - 1)) * (256 + jitter) / 256).await;
                attempt += 1;
            }
        };
        let mut stopped = self.stopped.subscribe();
        line.runtime.as_ref().ok_or("it is closed")?.block_on(async {
            tokio::select! {
                biased;
                _ = stopped.wait_for(|&stopped| stopped) => Err("it was given up".into()),
                result = attempts => result,
            }
        })
    }

    pub(super) fn describe(&self, status: &Status) -> Fault {
        let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
        let detail = causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string);
        self.without_token(&format!("{detail} ({:?})", status.code()))
    }

    /// Removes the token from a server's message, since a server may quote what it was sent.
    pub(super) fn without_token(&self, text: &str) -> String {
        self.token.as_ref().map_or(text.into(), |(token, _)| text.replace(token, "[token]"))
    }

    /// The action that stands for `key`, and its command. Neither is ever executed.
    fn stand_in(key: &Digest) -> [Vec<u8>; 2] {
        let command =
            api::Command { arguments: vec!["kbh-entry-1".into()], ..Default::default() }.encode_to_vec();
        let action = api::Action {
            command_digest: Some(Name::of(&command).into()),
            input_root_digest: Some(Name::of(b"").into()),
            salt: key.as_bytes().into(),
            ..Default::default()
        };
        [action.encode_to_vec(), command]
    }
}

/// An entry travels as the standard output of its stand-in, which servers hand back with the result.
impl Backend for Grpc {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.abilities()?;
        let question = api::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(Name::of(&Self::stand_in(key)[0]).into()),
            inline_stdout: true,
            digest_function: SHA256,
            ..Default::default()
        };
        let answer = self.call(self.timeout, async |channel| {
            api::action_cache_client::ActionCacheClient::new(channel)
                .get_action_result(self.request(question.clone()))
                .await
        })?;
        let Some(result) = answer.map(tonic::Response::into_inner) else { return Ok(None) };
        self.traffic.downloaded_bytes.fetch_add(result.stdout_raw.len() as u64, Relaxed);
        self.inlined(result.stdout_raw, result.stdout_digest.as_ref())
    }

    fn entry_blobs(&self, key: &Digest) -> Vec<Vec<u8>> {
        Self::stand_in(key).into()
    }

    fn set_entry(&self, key: &Digest, value: Vec<u8>) -> Result<(), Fault> {
        if !self.abilities()?.can_update {
            return Err("it takes no results from this client".into());
        }
        self.traffic.uploaded_bytes.fetch_add(value.len() as u64, Relaxed);
        let update = api::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(Name::of(&Self::stand_in(key)[0]).into()),
            action_result: Some(api::ActionResult { stdout_raw: value, ..Default::default() }),
            digest_function: SHA256,
            ..Default::default()
        };
        let done = self.call(self.timeout, async |channel| {
            api::action_cache_client::ActionCacheClient::new(channel)
                .update_action_result(self.request(update.clone()))
                .await
        });
        done?.map(drop).ok_or_else(|| "it has no action cache for this instance".into())
    }

    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        self.find_missing(names)
    }

    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault> {
        self.write_blobs(names, read)
    }

    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        self.read_blobs(names, take)
    }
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
            let mut tls = match &access.authority {
                Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some((certificate, key)) = &access.identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            let endpoint = Endpoint::from_shared(format!("https://{host}")).map_err(malformed)?;
            endpoint.tls_config(tls).map_err(|error| {
                let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
                format!("its certificates or key cannot be used: {cause}")
            })
        }
        ("unix", _) if !rest.is_empty() => Endpoint::from_shared(url.to_owned()).map_err(malformed),
        _ => Err("it begins with none of grpc://, grpcs://, unix: and file://".into()),
    }
}

impl Line {
    fn open(endpoint: &Endpoint) -> Result<Self, Fault> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = runtime.map_err(|error| format!("no thread can be started for it: {error}"))?;
        let channel = runtime.block_on(async { endpoint.connect_lazy() });
        Ok(Self { channel, runtime: Some(runtime) })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        // Dropping the runtime would otherwise wait for a name lookup that may never end.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
