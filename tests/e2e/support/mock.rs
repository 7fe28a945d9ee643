//! A cache server for what the real one cannot show: it is strict, has small batches, compression and
//! TLS, and misbehaves on request.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_server::{
    ActionCache, ActionCacheServer,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::capabilities_server::{
    Capabilities, CapabilitiesServer,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_server::{
    ContentAddressableStorage, ContentAddressableStorageServer,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::*;
use bazel_remote_apis::google::bytestream::byte_stream_server::{ByteStream, ByteStreamServer};
use bazel_remote_apis::google::bytestream::*;
use bazel_remote_apis::google::rpc;
use futures_util::stream::{self, Empty, Iter};
use prost::Message;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};
use tonic::{Request, Response, Status, Streaming, async_trait};

pub(crate) const INSTANCE: &str = "team/main";
const BATCH: usize = 20_000;
const BUILDBARNS_BATCH: usize = 2 << 20;
const ZSTD: i32 = compressor::Value::Zstd as i32;

#[derive(Default)]
pub(crate) struct State {
    pub(crate) blobs: HashMap<String, Vec<u8>>,
    results: HashMap<String, ActionResult>,
    /// The name and the value of a header that it requires. Without one, it refuses any authorization.
    pub(crate) header: Option<(&'static str, &'static str)>,
    /// As Buildbarn does, it states no limit for a batch, and still has one.
    pub(crate) hides_limit: bool,
    /// It answers with an entry in the result itself, as the first release stored it.
    pub(crate) inlines: bool,
    /// The blobs that results have referred to.
    pub(crate) referred: Vec<String>,
    pub(crate) is_read_only: bool,
    /// So many calls are refused as unavailable before one is served.
    pub(crate) flakiness: usize,
    pub(crate) delay: Duration,
    pub(crate) compressed_streams: usize,
    pub(crate) compressed_batches: usize,
}

#[derive(Clone, Default)]
struct Service(Arc<Mutex<State>>);

pub(crate) struct Mock {
    pub(crate) url: String,
    service: Service,
    _runtime: tokio::runtime::Runtime,
}

impl Mock {
    pub(crate) fn start(tls: Option<ServerTlsConfig>) -> Self {
        let (runtime, service) = (tokio::runtime::Runtime::new().unwrap(), Service::default());
        let incoming = runtime.block_on(async {
            TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true))
        });
        let url =
            format!("grpc{}://{}", if tls.is_some() { "s" } else { "" }, incoming.local_addr().unwrap());
        let router = tls
            .into_iter()
            .fold(Server::builder(), |server, tls| server.tls_config(tls).unwrap())
            .add_service(CapabilitiesServer::new(service.clone()))
            .add_service(ActionCacheServer::new(service.clone()))
            .add_service(ContentAddressableStorageServer::new(service.clone()))
            .add_service(ByteStreamServer::new(service.clone()));
        runtime.spawn(router.serve_with_incoming(incoming));
        Self { url, service, _runtime: runtime }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.service.0.lock().unwrap()
    }

    pub(crate) fn shared_state(&self) -> Arc<Mutex<State>> {
        self.service.0.clone()
    }
}

pub(crate) type Answer<T> = Result<Response<T>, Status>;

fn require(holds: bool, rule: &str) -> Result<(), Status> {
    if holds { Ok(()) } else { Err(Status::invalid_argument(rule)) }
}

impl Service {
    async fn admit(
        &self,
        metadata: &tonic::metadata::MetadataMap,
        name: &str,
    ) -> Result<MutexGuard<'_, State>, Status> {
        let delay = self.0.lock().unwrap().delay;
        tokio::time::sleep(delay).await;
        let mut state = self.0.lock().unwrap();
        let sent = metadata
            .get(state.header.map_or("authorization", |(name, _)| name))
            .map(|value| value.to_str().unwrap());
        if sent != state.header.map(|(_, value)| value) {
            return Err(Status::unauthenticated(format!("{sent:?} is wrong")));
        }
        let about = metadata.get_bin("build.bazel.remote.execution.v2.requestmetadata-bin");
        let about =
            about.and_then(|value| RequestMetadata::decode(value.to_bytes().ok()?).ok()).unwrap_or_default();
        require(about.tool_details.is_some_and(|tool| tool.tool_name == "kbh"), "the tool is not named")?;
        if state.flakiness > 0 {
            state.flakiness -= 1;
            return Err(Status::unavailable("come back later"));
        }
        require(name.starts_with(INSTANCE), "no such instance")?;
        require(metadata.contains_key("grpc-timeout"), "no deadline").map(|()| state)
    }
}

impl State {
    fn batch(&self) -> usize {
        if self.hides_limit { BUILDBARNS_BATCH } else { BATCH }
    }

    fn put(&mut self, hash: &str, frame: &[u8]) -> Result<(), Status> {
        let bytes = zstd::decode_all(frame)?;
        let sum = sha256(&bytes);
        require(sum == hash && !bytes.is_empty(), "wrong digest, or the empty blob")?;
        if self.is_read_only {
            return Err(Status::permission_denied("you may only read"));
        }
        self.blobs.insert(sum, bytes);
        Ok(())
    }

    fn get(&self, hash: &str) -> Result<Vec<u8>, Status> {
        Ok(zstd::encode_all(&self.blobs.get(hash).ok_or(Status::not_found(hash))?[..], 1)?)
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    <sha2::Sha256 as sha2::Digest>::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn hash_in(resource: &str) -> Result<String, Status> {
    let (_, rest) =
        resource.split_once("/compressed-blobs/zstd/").ok_or(Status::invalid_argument(resource))?;
    Ok(rest[..64].into())
}

fn status_of<T>(result: &Result<T, Status>) -> Option<rpc::Status> {
    result.as_ref().err().map(|status| rpc::Status {
        code: status.code().into(),
        message: status.message().into(),
        details: Vec::new(),
    })
}

#[async_trait]
impl Capabilities for Service {
    async fn get_capabilities(&self, request: Request<GetCapabilitiesRequest>) -> Answer<ServerCapabilities> {
        let hides_limit = self.admit(request.metadata(), &request.get_ref().instance_name).await?.hides_limit;
        let cache = CacheCapabilities {
            digest_functions: vec![digest_function::Value::Sha256 as i32],
            max_batch_total_size_bytes: if hides_limit { 0 } else { BATCH as i64 },
            supported_compressors: vec![ZSTD],
            supported_batch_update_compressors: vec![ZSTD],
            ..Default::default()
        };
        Ok(Response::new(ServerCapabilities { cache_capabilities: Some(cache), ..Default::default() }))
    }
}

#[async_trait]
impl ActionCache for Service {
    async fn get_action_result(&self, request: Request<GetActionResultRequest>) -> Answer<ActionResult> {
        let state = self.admit(request.metadata(), &request.get_ref().instance_name).await?;
        let result = state.results.get(&request.into_inner().action_digest.unwrap().hash);
        let mut result = result.cloned().ok_or(Status::not_found(""))?;
        if state.inlines {
            result = ActionResult {
                stdout_raw: state.blobs[&result.stdout_digest.unwrap().hash].clone(),
                ..Default::default()
            };
        }
        Ok(Response::new(result))
    }

    async fn update_action_result(
        &self,
        request: Request<UpdateActionResultRequest>,
    ) -> Answer<ActionResult> {
        let mut state = self.admit(request.metadata(), &request.get_ref().instance_name).await?;
        let UpdateActionResultRequest { action_digest, action_result, .. } = request.into_inner();
        let (action, result) = (action_digest.unwrap().hash, action_result.unwrap());
        require(state.blobs.contains_key(&action), "the action was not uploaded first")?;
        require(result.stdout_raw.is_empty(), "a client must not inline an output")?;
        let trees = result
            .output_directories
            .iter()
            .map(|directory| &state.blobs[&directory.tree_digest.as_ref().unwrap().hash]);
        let in_trees = trees
            .flat_map(|tree| Tree::decode(&tree[..]).unwrap().root.unwrap().files)
            .map(|file| file.digest);
        let files = result.output_files.iter().map(|file| file.digest.clone()).chain(in_trees);
        let referred =
            Vec::from_iter(files.chain([result.stdout_digest.clone()]).map(|digest| digest.unwrap().hash));
        require(
            referred.iter().all(|hash| state.blobs.contains_key(hash)),
            "an output was not uploaded first",
        )?;
        state.referred.extend(referred);
        state.results.insert(action, result.clone());
        Ok(Response::new(result))
    }
}

#[async_trait]
impl ContentAddressableStorage for Service {
    type GetTreeStream = Empty<Result<GetTreeResponse, Status>>;
    type GetChunkMappingStream = Empty<Result<GetChunkMappingResponse, Status>>;

    async fn find_missing_blobs(
        &self,
        request: Request<FindMissingBlobsRequest>,
    ) -> Answer<FindMissingBlobsResponse> {
        let state = self.admit(request.metadata(), &request.get_ref().instance_name).await?;
        let missing = request
            .into_inner()
            .blob_digests
            .into_iter()
            .filter(|digest| !state.blobs.contains_key(&digest.hash));
        Ok(Response::new(FindMissingBlobsResponse { missing_blob_digests: missing.collect() }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<BatchUpdateBlobsRequest>,
    ) -> Answer<BatchUpdateBlobsResponse> {
        let mut state = self.admit(request.metadata(), &request.get_ref().instance_name).await?;
        let blobs = request.into_inner().requests;
        require(
            blobs.iter().map(|blob| blob.data.len()).sum::<usize>() <= state.batch(),
            "the batch is too large",
        )?;
        state.compressed_batches += 1;
        let put = |blob: batch_update_blobs_request::Request| {
            let status = status_of(&state.put(&blob.digest.as_ref().unwrap().hash, &blob.data));
            batch_update_blobs_response::Response { digest: blob.digest, status }
        };
        Ok(Response::new(BatchUpdateBlobsResponse { responses: blobs.into_iter().map(put).collect() }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<BatchReadBlobsRequest>,
    ) -> Answer<BatchReadBlobsResponse> {
        let state = self.admit(request.metadata(), &request.get_ref().instance_name).await?;
        let BatchReadBlobsRequest { digests, acceptable_compressors, .. } = request.into_inner();
        let size: i64 = digests.iter().map(|digest| digest.size_bytes).sum();
        require(
            size <= state.batch() as i64 && acceptable_compressors == [ZSTD],
            "the batch is too large, or not compressed",
        )?;
        let get = |digest: Digest| {
            let found = state.get(&digest.hash);
            batch_read_blobs_response::Response {
                status: status_of(&found),
                data: found.unwrap_or_default(),
                digest: Some(digest),
                compressor: ZSTD,
            }
        };
        Ok(Response::new(BatchReadBlobsResponse { responses: digests.into_iter().map(get).collect() }))
    }

    async fn get_tree(&self, _: Request<GetTreeRequest>) -> Answer<Self::GetTreeStream> {
        Err(Status::unimplemented(""))
    }

    async fn split_blob(&self, _: Request<SplitBlobRequest>) -> Answer<SplitBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn get_chunk_mapping(
        &self,
        _: Request<GetChunkMappingRequest>,
    ) -> Answer<Self::GetChunkMappingStream> {
        Err(Status::unimplemented(""))
    }

    async fn splice_blob(&self, _: Request<SpliceBlobRequest>) -> Answer<SpliceBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<RegisterChunkMappingRequest>>,
    ) -> Answer<RegisterChunkMappingResponse> {
        Err(Status::unimplemented(""))
    }
}

#[async_trait]
impl ByteStream for Service {
    type ReadStream = Iter<std::vec::IntoIter<Result<ReadResponse, Status>>>;

    async fn read(&self, request: Request<ReadRequest>) -> Answer<Self::ReadStream> {
        let name = &request.get_ref().resource_name;
        let frame = self.admit(request.metadata(), name).await?.get(&hash_in(name)?)?;
        Ok(Response::new(stream::iter(Vec::from_iter(
            frame.chunks(BATCH).map(|data| Ok(ReadResponse { data: data.into() })),
        ))))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Answer<WriteResponse> {
        let (metadata, _, mut chunks) = request.into_parts();
        let (mut name, mut frame, mut is_finished) = (String::new(), Vec::new(), false);
        while let Some(chunk) = chunks.message().await? {
            require(chunk.write_offset == frame.len() as i64 && !is_finished, "a chunk is out of place")?;
            name += &chunk.resource_name;
            frame.extend(chunk.data);
            is_finished = chunk.finish_write;
        }
        require(is_finished && name.starts_with(&format!("{INSTANCE}/uploads/")), "the write is malformed")?;
        let mut state = self.admit(&metadata, &name).await?;
        state.compressed_streams += 1;
        state
            .put(&hash_in(&name)?, &frame)
            .map(|()| Response::new(WriteResponse { committed_size: frame.len() as i64 }))
    }

    async fn query_write_status(
        &self,
        _: Request<QueryWriteStatusRequest>,
    ) -> Answer<QueryWriteStatusResponse> {
        Err(Status::unimplemented(""))
    }
}
