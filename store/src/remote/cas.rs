//! Blobs to and from a server: small ones in batches, large ones as streams, compressed where offered.

use std::sync::atomic::Ordering::Relaxed;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use bazel_remote_apis::google::rpc;
use parking_lot::Mutex;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::frames::MEMORY_LIMIT;
use crate::remote::grpc::api::content_addressable_storage_client::ContentAddressableStorageClient;
use crate::remote::grpc::{Grpc, LARGEST_ANSWER, SHA256, ZSTD, api, new_uuid};
use crate::remote::{Fault, Name, Read, Take, in_lanes};

/// How many bytes a blob adds to a batch, beside its own.
const OVERHEAD: u64 = 128;
/// How many bytes of a streamed blob go in one message.
const CHUNK: usize = 1 << 20;
/// How many digests one message asks about.
const QUESTIONS: usize = 10_000;

impl From<Name> for api::Digest {
    fn from(name: Name) -> Self {
        Self { hash: name.hex(), size_bytes: name.size as i64 }
    }
}

impl Name {
    pub(crate) fn from_api(digest: &api::Digest) -> Option<Self> {
        let sha256 = *blake3::Hash::from_hex(&digest.hash).ok()?.as_bytes();
        Some(Self {
            sha256,
            size: u64::try_from(digest.size_bytes).ok().filter(|&size| size <= MEMORY_LIMIT)?,
        })
    }
}

/// What goes in one request.
enum Load {
    Batch(Vec<Name>),
    Stream(Name),
}

/// Divides `names` into requests. Streams come first, because they take longest. The empty blob is left
/// out, since every server has it.
fn loads(names: &[Name], limit: u64) -> Vec<Load> {
    // Compression can make a blob a little larger.
    let weight = |name: &Name| name.size + name.size / 128 + OVERHEAD;
    let (large, small): (Vec<_>, Vec<_>) =
        names.iter().filter(|name| name.size > 0).partition(|name| weight(name) > limit);
    let (mut loads, mut room) = (Vec::from_iter(large.into_iter().map(Load::Stream)), 0);
    for name in small {
        match loads.last_mut() {
            Some(Load::Batch(batch)) if weight(&name) <= room => batch.push(name),
            _ => {
                loads.push(Load::Batch(vec![name]));
                room = limit;
            }
        }
        room -= weight(&name);
    }
    loads
}

fn storage(channel: Channel) -> ContentAddressableStorageClient<Channel> {
    ContentAddressableStorageClient::new(channel).max_decoding_message_size(LARGEST_ANSWER)
}

/// Whether a blob's own status says that it is there. Any other failure is the whole call's.
fn is_found(status: Option<&rpc::Status>) -> Result<bool, Status> {
    match status.map(|status| (Code::from(status.code), &status.message)) {
        None | Some((Code::Ok, _)) => Ok(true),
        Some((Code::NotFound, _)) => Ok(false),
        Some((code, message)) => Err(Status::new(code, message)),
    }
}

fn packed(bytes: Vec<u8>, compress: bool) -> Result<Vec<u8>, Fault> {
    if compress { Ok(crate::compress(&bytes)?) } else { Ok(bytes) }
}

impl Grpc {
    pub(crate) fn find_missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        self.abilities()?;
        let mut missing = Vec::new();
        for names in Vec::from_iter(names.iter().filter(|name| name.size > 0)).chunks(QUESTIONS) {
            let blob_digests = names.iter().map(|&&name| name.into()).collect();
            let question = api::FindMissingBlobsRequest {
                instance_name: self.instance.clone(),
                blob_digests,
                digest_function: SHA256,
            };
            let bytes = names.len() as u64 * OVERHEAD;
            let answer = self.call(bytes, async |channel| {
                storage(channel).find_missing_blobs(self.sized_request(question.clone(), bytes)).await
            })?;
            let answer = answer.ok_or("it has no storage for this instance")?.into_inner();
            missing.extend(answer.missing_blob_digests.iter().filter_map(Name::from_api));
        }
        Ok(missing)
    }

    pub(crate) fn write_blobs(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault> {
        let abilities = self.abilities()?;
        in_lanes(&loads(names, abilities.batch), |load| match load {
            Load::Stream(name) => {
                read(name).map_or(Ok(()), |bytes| self.write_stream(name, packed(bytes, abilities.zstd)?))
            }
            Load::Batch(names) => {
                let compressor = if abilities.zstd_in_batches { ZSTD } else { 0 };
                let requests =
                    names.iter().filter_map(|name| Some((name, read(name)?))).map(|(&name, bytes)| {
                        let data = packed(bytes, abilities.zstd_in_batches)?;
                        Ok(api::batch_update_blobs_request::Request {
                            digest: Some(name.into()),
                            data,
                            compressor,
                        })
                    });
                self.write_batch(requests.collect::<Result<_, Fault>>()?)
            }
        })
    }

    fn write_batch(&self, requests: Vec<api::batch_update_blobs_request::Request>) -> Result<(), Fault> {
        let bytes = requests.iter().map(|request| request.data.len() as u64).sum();
        let batch = api::BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests,
            digest_function: SHA256,
        };
        let done = self.call(bytes, async |channel| {
            self.link.traffic.uploaded_bytes.fetch_add(bytes, Relaxed);
            let answer = storage(channel)
                .batch_update_blobs(self.sized_request(batch.clone(), bytes))
                .await?
                .into_inner();
            answer.responses.iter().try_for_each(|one| is_found(one.status.as_ref()).map(drop))
        });
        done?.ok_or_else(|| "it has no storage for this instance".into())
    }

    fn write_stream(&self, name: &Name, data: Vec<u8>) -> Result<(), Fault> {
        let (is_compressed, bytes, data) =
            (self.abilities()?.zstd, data.len() as u64, std::sync::Arc::new(data));
        let done = self.call(bytes, async |channel| {
            let (resource, data) =
                (self.resource(&format!("uploads/{}/", new_uuid()), name, is_compressed), data.clone());
            let chunks = (0..data.len()).step_by(CHUNK).map(move |start| WriteRequest {
                resource_name: if start == 0 { resource.clone() } else { String::new() },
                write_offset: start as i64,
                finish_write: start + CHUNK >= data.len(),
                data: data[start..data.len().min(start + CHUNK)].to_vec(),
            });
            self.link.traffic.uploaded_bytes.fetch_add(bytes, Relaxed);
            let request = self.sized_request(futures_util::stream::iter(chunks), bytes);
            // If another client uploaded the blob first, the server ends the write early and reports the
            // whole size, or -1.
            match ByteStreamClient::new(channel).write(request).await?.into_inner().committed_size {
                size if [bytes as i64, name.size as i64, -1].contains(&size) => Ok(()),
                size => Err(Status::aborted(format!("it took {size} of {bytes} bytes"))),
            }
        });
        done?.ok_or_else(|| "it has no storage for this instance".into())
    }

    /// Each blob is checked against its name before `take` gets it.
    pub(crate) fn read_blobs(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        let abilities = self.abilities()?;
        in_lanes(&loads(names, abilities.batch), |load| match load {
            Load::Batch(names) => self.read_batch(names, abilities.zstd, take),
            Load::Stream(name) => match self.read_stream(name, abilities.zstd)? {
                Some(bytes) => take(name, name.unpack(bytes, abilities.zstd)?),
                None => Ok(()),
            },
        })
    }

    fn read_batch(&self, names: &[Name], compress: bool, take: Take<'_>) -> Result<(), Fault> {
        let question = api::BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: names.iter().map(|&name| name.into()).collect(),
            acceptable_compressors: Vec::from_iter(compress.then_some(ZSTD)),
            digest_function: SHA256,
        };
        let bytes = names.iter().map(|name| name.size).sum();
        let found = self.call(bytes, async |channel| {
            let answer = storage(channel)
                .batch_read_blobs(self.sized_request(question.clone(), bytes))
                .await?
                .into_inner();
            let found =
                answer.responses.into_iter().map(|one| Ok(is_found(one.status.as_ref())?.then_some(one)));
            found.filter_map(Result::transpose).collect::<Result<Vec<_>, Status>>()
        })?;
        let asked: rustc_hash::FxHashSet<_> = names.iter().collect();
        found.into_iter().flatten().try_for_each(|one| {
            self.link.traffic.downloaded_bytes.fetch_add(one.data.len() as u64, Relaxed);
            let name = one.digest.as_ref().and_then(Name::from_api).filter(|name| asked.contains(name));
            let name = name.ok_or("it sent a blob that was not asked for")?;
            take(&name, name.unpack(one.data, one.compressor == ZSTD)?)
        })
    }

    fn read_stream(&self, name: &Name, compress: bool) -> Result<Option<Vec<u8>>, Fault> {
        let question = ReadRequest { resource_name: self.resource("", name, compress), ..Default::default() };
        self.call(name.size, async |channel| {
            let mut client = ByteStreamClient::new(channel).max_decoding_message_size(LARGEST_ANSWER);
            let mut chunks = client.read(self.sized_request(question.clone(), name.size)).await?.into_inner();
            let (mut bytes, stalled) = (Vec::new(), |_| Status::deadline_exceeded("a stream stalled"));
            while let Some(chunk) =
                self.link.unless_stalled(CHUNK as u64, chunks.message()).await.map_err(stalled)??
            {
                self.link.traffic.downloaded_bytes.fetch_add(chunk.data.len() as u64, Relaxed);
                bytes.extend(chunk.data);
                if bytes.len() as u64 > name.size + name.size / 8 + OVERHEAD {
                    return Err(Status::data_loss("it sends more bytes than the blob has"));
                }
            }
            Ok(bytes)
        })
    }

    /// Returns an output that a result holds either in itself or by its digest, or `None` if it has been
    /// evicted.
    pub(crate) fn inlined(
        &self,
        raw: Vec<u8>,
        digest: Option<&api::Digest>,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let name = match digest.map(Name::from_api) {
            Some(None) => return Err("it gave a malformed digest".into()),
            Some(Some(name)) if raw.is_empty() && name.size > 0 => name,
            Some(Some(name)) => return name.unpack(raw, false).map(Some),
            None => return Ok(Some(raw)),
        };
        let found = Mutex::new(None);
        self.read_blobs(&[name], &|_, bytes| {
            *found.lock() = Some(bytes);
            Ok(())
        })?;
        Ok(found.into_inner())
    }

    fn resource(&self, upload: &str, name: &Name, is_compressed: bool) -> String {
        let (slash, kind) = (
            if self.instance.is_empty() { "" } else { "/" },
            if is_compressed { "compressed-blobs/zstd" } else { "blobs" },
        );
        format!("{}{slash}{upload}{kind}/{}/{}", self.instance, name.hex(), name.size)
    }
}
