//! Keeps entries in a gRPC server's action cache. Each is the result of a stand-in action, which is never executed.

use std::sync::atomic::Ordering::Relaxed;

use prost::Message;
use rustc_hash::FxHashMap;

use super::grpc::api::action_cache_client::ActionCacheClient;
use super::grpc::{Grpc, LARGEST_ANSWER, SHA256, api};
use super::{Backend, Entry, Fault, Name, Read, Take, in_lanes};
use crate::Digest;

/// An entry that has more blobs than this lists them in a blob of their own, which a lookup need not download.
const LISTED_BLOBS: usize = 64;
/// Such a list is about 85 bytes for each blob, and servers read it as one message of at most 2 MiB.
const BLOBS_IN_DIRECTORY: usize = 20_000;

/// Returns the action that stands for `key`, and its command.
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

/// Returns the result that holds `entry` as its standard output and has the entry's blobs as its outputs. `keep` is
/// given the blobs that must be uploaded first.
fn result_of(entry: &Entry, mut keep: impl FnMut(Vec<u8>) -> api::Digest) -> api::ActionResult {
    let mut result =
        api::ActionResult { stdout_digest: Some(keep(entry.value.clone())), ..Default::default() };
    let named = |blobs: &[Name]| {
        Vec::from_iter(blobs.iter().enumerate().map(|(at, &blob)| (format!("{at:05}"), Some(blob.into()))))
    };
    if entry.blobs.len() <= LISTED_BLOBS {
        let file = |(path, digest)| api::OutputFile { path, digest, ..Default::default() };
        result.output_files = named(&entry.blobs).into_iter().map(file).collect();
        return result;
    }
    for (at, blobs) in entry.blobs.chunks(BLOBS_IN_DIRECTORY).enumerate() {
        let file = |(name, digest)| api::FileNode { name, digest, ..Default::default() };
        let root =
            api::Directory { files: named(blobs).into_iter().map(file).collect(), ..Default::default() };
        // Some servers look for a tree's directories one by one.
        keep(root.encode_to_vec());
        let tree_digest = Some(keep(api::Tree { root: Some(root), children: Vec::new() }.encode_to_vec()));
        let directory = api::OutputDirectory { path: format!("{at:05}"), tree_digest, ..Default::default() };
        result.output_directories.push(directory);
    }
    result
}

impl Backend for Grpc {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.abilities()?;
        let question = api::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(Name::of(&stand_in(key)[0]).into()),
            inline_stdout: true,
            digest_function: SHA256,
            ..Default::default()
        };
        let answer = self.call(0, async |channel| {
            let mut client = ActionCacheClient::new(channel).max_decoding_message_size(LARGEST_ANSWER);
            client.get_action_result(self.request(question.clone())).await
        })?;
        let Some(result) = answer.map(tonic::Response::into_inner) else { return Ok(None) };
        self.link.traffic.downloaded_bytes.fetch_add(result.stdout_raw.len() as u64, Relaxed);
        // The entry is in the result itself if the server has put it there, or if the first release wrote it.
        self.inlined(result.stdout_raw, result.stdout_digest.as_ref())
    }

    fn set_entries(&self, entries: &[Entry]) -> Result<(), Fault> {
        if !(entries.is_empty() || self.abilities()?.can_update) {
            return Err("it takes no results from this client".into());
        }
        let mut made = FxHashMap::default();
        let mut keep = |bytes: Vec<u8>| {
            let name = Name::of(&bytes);
            made.insert(name, bytes);
            api::Digest::from(name)
        };
        let update = |entry: &Entry| {
            let [action, _] = stand_in(&entry.key).map(&mut keep);
            api::UpdateActionResultRequest {
                instance_name: self.instance.clone(),
                action_digest: Some(action),
                action_result: Some(result_of(entry, &mut keep)),
                digest_function: SHA256,
                ..Default::default()
            }
        };
        let updates: Vec<_> = entries.iter().map(update).collect();
        self.write_blobs(&Vec::from_iter(made.keys().copied()), &|name| made.get(name).cloned())?;
        in_lanes(&updates, |update| {
            let done = self.call(0, async |channel| {
                ActionCacheClient::new(channel).update_action_result(self.request(update.clone())).await
            });
            done?.map(drop).ok_or_else(|| "it has no action cache for this instance".into())
        })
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
