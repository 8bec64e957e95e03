//! The gRPC services.

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::Code;
use tonic::transport::{Channel, Endpoint};

use super::api::action_cache_client::ActionCacheClient;
use super::api::capabilities_client::CapabilitiesClient;
use super::api::content_addressable_storage_client::ContentAddressableStorageClient;
use super::{api, damage, digest, put, result_with, serves};
use crate::support::{CacheServer, noise, sha256};

pub fn channel(server: &CacheServer) -> Channel {
    Endpoint::from_shared(server.url("http")).unwrap().connect_lazy()
}

pub async fn missing(server: &CacheServer, blobs: &[&[u8]]) -> Vec<api::Digest> {
    let blob_digests = blobs.iter().map(|blob| digest(blob)).collect();
    let request = api::FindMissingBlobsRequest { blob_digests, ..Default::default() };
    let response = ContentAddressableStorageClient::new(channel(server)).find_missing_blobs(request).await;
    response.unwrap().into_inner().missing_blob_digests
}

pub async fn read(
    server: &CacheServer,
    blob: &[u8],
    read_offset: i64,
    read_limit: i64,
) -> Result<Vec<u8>, Code> {
    let resource_name = format!("my/instance/blobs/{}/{}", sha256(blob), blob.len());
    let request = ReadRequest { resource_name, read_offset, read_limit };
    let messages =
        ByteStreamClient::new(channel(server)).read(request).await.map_err(|status| status.code())?;
    messages.into_inner().map_ok(|message| message.data).try_concat().await.map_err(|status| status.code())
}

fn upload_name(uuid: &str, blob: &[u8]) -> String {
    format!("uploads/{uuid}/blobs/{}/{}/metadata", sha256(blob), blob.len())
}

fn piece(name: &str, write_offset: i64, data: &[u8]) -> WriteRequest {
    WriteRequest { resource_name: name.into(), write_offset, finish_write: false, data: data.into() }
}

fn last_piece(name: &str, write_offset: i64, data: &[u8]) -> WriteRequest {
    WriteRequest { finish_write: true, ..piece(name, write_offset, data) }
}

async fn write(server: &CacheServer, pieces: Vec<WriteRequest>) -> Result<i64, Code> {
    let response = ByteStreamClient::new(channel(server)).write(stream::iter(pieces)).await;
    response.map(|response| response.get_ref().committed_size).map_err(|status| status.code())
}

async fn write_status(server: &CacheServer, name: &str) -> Result<(i64, bool), Code> {
    let request = QueryWriteStatusRequest { resource_name: name.into() };
    let status = ByteStreamClient::new(channel(server)).query_write_status(request).await;
    status
        .map(|status| (status.get_ref().committed_size, status.get_ref().complete))
        .map_err(|status| status.code())
}

#[tokio::test]
async fn batches_keep_to_the_capabilities_and_fail_blob_by_blob() {
    let server = CacheServer::serve(&[]);
    let request = api::GetCapabilitiesRequest::default();
    let capabilities =
        CapabilitiesClient::new(channel(&server)).get_capabilities(request).await.unwrap().into_inner();
    assert_eq!(capabilities.low_api_version.map(|version| (version.major, version.minor)), Some((2, 0)));
    let limit = capabilities.cache_capabilities.unwrap().max_batch_total_size_bytes as usize;

    let mut storage = ContentAddressableStorageClient::new(channel(&server));
    let batch = |members: &[(&[u8], &[u8])]| {
        let member = |&(named, data): &(&[u8], &[u8])| api::batch_update_blobs_request::Request {
            digest: Some(digest(named)),
            data: data.into(),
            compressor: 0,
        };
        api::BatchUpdateBlobsRequest { requests: members.iter().map(member).collect(), ..Default::default() }
    };
    let large = noise(1, limit + 1);
    let refusal = storage.batch_update_blobs(batch(&[(&large, &large)])).await.unwrap_err();
    assert_eq!(refusal.code(), Code::InvalidArgument);
    let updated =
        storage.batch_update_blobs(batch(&[(b"a", b"a"), (b"b", b"x")])).await.unwrap().into_inner();
    let codes: Vec<Code> =
        updated.responses.into_iter().map(|each| each.status.unwrap().code.into()).collect();
    assert_eq!(codes, [Code::Ok, Code::InvalidArgument]);
    assert_eq!(missing(&server, &[b"a", b"b", b""]).await, [digest(b"b")]);

    let digests =
        vec![digest(b"a"), digest(b"b"), digest(b""), api::Digest { size_bytes: 2, ..digest(b"a") }];
    let read = storage.batch_read_blobs(api::BatchReadBlobsRequest { digests, ..Default::default() }).await;
    let read = read.unwrap().into_inner().responses.into_iter();
    let read: Vec<(Code, _)> = read.map(|each| (each.status.unwrap().code.into(), each.data)).collect();
    let not_found = (Code::NotFound, vec![]);
    assert_eq!(read, [(Code::Ok, b"a".into()), not_found.clone(), (Code::Ok, vec![]), not_found]);
}

#[tokio::test]
async fn a_read_takes_an_offset_and_a_limit() {
    let server = CacheServer::serve(&[]);
    let blob = noise(1, 400_000);
    assert_eq!(read(&server, &blob, 0, 0).await, Err(Code::NotFound));
    put(&server, &blob);
    for (offset, limit, range) in [
        (0, 0, 0..400_000),
        (7, 200_000, 7..200_007),
        (399_999, i64::MAX, 399_999..400_000),
        (400_000, 0, 0..0),
    ] {
        assert!(read(&server, &blob, offset, limit).await.unwrap() == blob[range]);
    }
    assert_eq!(read(&server, &blob, 400_001, 0).await, Err(Code::OutOfRange));
    assert_eq!(read(&server, &blob, -1, 0).await, Err(Code::OutOfRange));
    assert_eq!(read(&server, &blob, 0, -1).await, Err(Code::InvalidArgument));
}

#[tokio::test]
async fn a_write_resumes_where_it_stopped() {
    let server = CacheServer::serve(&[]);
    let name = upload_name("1", b"abcdef");
    assert_eq!(write_status(&server, &name).await, Err(Code::NotFound));
    assert_eq!(write(&server, vec![piece(&name, 0, b"ab"), piece("", 2, b"c")]).await, Ok(3));
    assert_eq!(write_status(&server, &name).await, Ok((3, false)));
    assert!(!serves(&server, b"abcdef"));
    assert_eq!(write(&server, vec![last_piece(&name, 4, b"ef")]).await, Err(Code::InvalidArgument));
    assert_eq!(write(&server, vec![last_piece(&name, 3, b"def")]).await, Ok(6));
    assert_eq!(write_status(&server, &name).await, Ok((6, true)));
    assert!(serves(&server, b"abcdef"));

    for wrong in [&b"ab"[..], b"abX", b"abcd"] {
        let pieces = vec![last_piece(&upload_name("2", b"abc"), 0, wrong)];
        assert_eq!(write(&server, pieces).await, Err(Code::InvalidArgument));
    }
    assert!(!serves(&server, b"abc"));
}

#[tokio::test]
async fn a_resumed_write_may_repeat_bytes_that_arrived_late() {
    let server = CacheServer::serve(&[]);
    let name = upload_name("1", b"abcdef");
    assert_eq!(write(&server, vec![piece(&name, 0, b"abcd")]).await, Ok(4));
    assert_eq!(
        write(&server, vec![piece(&name, 1, b"b"), piece("", 3, b"d")]).await,
        Err(Code::InvalidArgument)
    );
    assert_eq!(write_status(&server, &name).await, Ok((4, false)));
    assert_eq!(write(&server, vec![piece(&name, 1, b"bc"), last_piece("", 3, b"def")]).await, Ok(6));
    assert!(serves(&server, b"abcdef"));
}

#[tokio::test]
async fn a_broken_write_gives_way_to_one_that_needs_its_room() {
    let server = CacheServer::serve(&["--max_size=1M"]);
    let [broken, other] = [1, 2].map(|seed| noise(seed, 700_000));
    let name = upload_name("1", &broken);
    assert_eq!(write(&server, vec![piece(&name, 0, &broken[..600_000])]).await, Ok(600_000));
    assert_eq!(put(&server, &other), 200);
    assert_eq!(write_status(&server, &name).await, Err(Code::NotFound));
}

#[tokio::test]
async fn a_compressed_write_resumes_at_a_plain_offset() {
    let server = CacheServer::serve(&[]);
    let blob = b"all work ".repeat(100_000);
    let resource = format!("compressed-blobs/zstd/{}/{}", sha256(&blob), blob.len());
    let name = format!("uploads/1/{resource}");
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 3).unwrap();
    let too_much = zstd(&blob.repeat(2));
    for wrong in [&b"not zstd"[..], &too_much, &zstd(&blob)[..20]] {
        assert_eq!(write(&server, vec![last_piece(&name, 0, wrong)]).await, Err(Code::InvalidArgument));
    }
    assert_eq!(write(&server, vec![piece(&name, 0, &zstd(&blob[..500_000]))]).await, Ok(500_000));
    assert_eq!(write_status(&server, &name).await, Ok((500_000, false)));
    let rest = zstd(&blob[500_000..]);
    let pieces = vec![piece(&name, 500_000, &rest[..9]), last_piece("", 500_009, &rest[9..])];
    assert_eq!(write(&server, pieces).await, Ok(500_000 + rest.len() as i64));
    assert_eq!(write(&server, vec![piece(&name, 0, b"")]).await, Ok(-1));
    assert!(serves(&server, &blob));

    let read = async |read_offset, read_limit| {
        let request = ReadRequest { resource_name: resource.clone(), read_offset, read_limit };
        let messages = ByteStreamClient::new(channel(&server)).read(request).await?;
        messages.into_inner().map_ok(|message| message.data).try_concat().await
    };
    assert!(zstd::decode_all(&*read(7, 0).await.unwrap()).unwrap() == blob[7..]);
    assert_eq!(read(0, 1).await.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn batches_are_compressed_where_that_helps() {
    let server = CacheServer::serve(&[]);
    let mut storage = ContentAddressableStorageClient::new(channel(&server));
    let (zstd, blobs) = (api::compressor::Value::Zstd.into(), [vec![1; 10_000], vec![1]]);
    let member = |blob: &Vec<u8>| api::batch_update_blobs_request::Request {
        digest: Some(digest(blob)),
        data: zstd::encode_all(&**blob, 3).unwrap(),
        compressor: zstd,
    };
    let requests = blobs.iter().map(member).collect();
    storage
        .batch_update_blobs(api::BatchUpdateBlobsRequest { requests, ..Default::default() })
        .await
        .unwrap();
    let digests = blobs.iter().map(|blob| digest(blob)).collect();
    let request =
        api::BatchReadBlobsRequest { digests, acceptable_compressors: vec![zstd], ..Default::default() };
    let read = storage.batch_read_blobs(request).await.unwrap().into_inner().responses;
    assert_eq!([read[0].compressor, read[1].compressor], [zstd, 0]);
    assert_eq!([zstd::decode_all(&*read[0].data).unwrap(), read[1].data.clone()], blobs);
}

#[tokio::test]
async fn a_damaged_blob_is_missing_once_it_has_been_read() {
    let server = CacheServer::serve(&[]);
    put(&server, b"right");
    damage(&server, b"right");
    assert_eq!(read(&server, b"right", 1, 0).await, Err(Code::NotFound));
    assert_eq!(missing(&server, &[b"right"]).await, [digest(b"right")]);
}

#[tokio::test]
async fn of_two_writers_the_first_wins() {
    let server = CacheServer::serve(&[]);
    let (slow, quick) = (upload_name("slow", b"abcdef"), upload_name("quick", b"abcdef"));
    assert_eq!(write(&server, vec![piece(&slow, 0, b"ab")]).await, Ok(2));
    assert_eq!(write(&server, vec![last_piece(&quick, 0, b"abcdef")]).await, Ok(6));
    // The answer comes although this stream never ends.
    let endless = stream::iter([piece(&slow, 2, b"c")]).chain(stream::pending());
    let response = ByteStreamClient::new(channel(&server)).write(endless).await.unwrap();
    assert_eq!(response.get_ref().committed_size, 6);
    assert_eq!((server.metric(r#"writes_total{store="cas"}"#), server.metric("reserved_bytes")), (1, 0));
}

#[tokio::test]
async fn a_tree_comes_in_pages_without_what_is_missing() {
    let server = CacheServer::serve(&[]);
    let folder = |name: &str, children: &[&api::Directory]| {
        let node = |(index, child): (usize, &&api::Directory)| api::DirectoryNode {
            name: format!("{name}{index}"),
            digest: Some(digest(&child.encode_to_vec())),
        };
        api::Directory { directories: children.iter().enumerate().map(node).collect(), ..Default::default() }
    };
    let empty = folder("", &[]);
    let (present, absent) = (folder("present", &[&empty]), folder("absent", &[&empty]));
    let root = folder("root", &[&absent, &present, &present]);
    let pages = async |page_token: &str| {
        let root_digest = Some(digest(&root.encode_to_vec()));
        let request = api::GetTreeRequest {
            root_digest,
            page_size: 2,
            page_token: page_token.into(),
            ..Default::default()
        };
        let pages = ContentAddressableStorageClient::new(channel(&server)).get_tree(request).await?;
        pages.into_inner().try_collect::<Vec<_>>().await
    };
    assert_eq!(pages("").await.unwrap_err().code(), Code::NotFound);
    put(&server, &root.encode_to_vec());
    put(&server, &present.encode_to_vec());
    let all = pages("").await.unwrap();
    let directories: Vec<_> = all.iter().map(|page| page.directories.clone()).collect();
    assert_eq!(directories, [vec![root.clone(), present], vec![empty]]);
    assert_eq!(all[1].next_page_token, "");
    assert_eq!(pages(&all[0].next_page_token).await.unwrap(), all[1..]);
}

#[tokio::test]
async fn a_result_has_its_outputs_inline_only_on_request() {
    let server = CacheServer::serve(&[]);
    let mut cache = ActionCacheClient::new(channel(&server));
    let (action_digest, action_result) = (Some(digest(b"action")), Some(result_with(b"output")));
    let get = api::GetActionResultRequest { action_digest: action_digest.clone(), ..Default::default() };
    let update = api::UpdateActionResultRequest { action_digest, action_result, ..Default::default() };
    cache.update_action_result(update).await.unwrap();
    assert_eq!(cache.get_action_result(get.clone()).await.unwrap_err().code(), Code::NotFound);
    put(&server, b"output");
    assert_eq!(cache.get_action_result(get.clone()).await.unwrap().into_inner(), result_with(b"output"));
    let inline = api::GetActionResultRequest { inline_output_files: vec!["out".into()], ..get.clone() };
    assert_eq!(cache.get_action_result(inline).await.unwrap().get_ref().output_files[0].contents, b"output");
    let blake3 =
        api::GetActionResultRequest { digest_function: api::digest_function::Value::Blake3.into(), ..get };
    assert_eq!(cache.get_action_result(blake3).await.unwrap_err().code(), Code::InvalidArgument);
}
