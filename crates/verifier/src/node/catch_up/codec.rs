//! Catch-up on the wire: one protobuf message each way, ended by closing the stream.

use std::io;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use prost::Message;

use crate::report::wire::{CatchUpRequest, CatchUpResponse};
use crate::{MessageId, PoolKey, Stream};

/// The most ids in a page, and in a request for reports.
pub(super) const PAGE_IDS: usize = 2048;
pub(super) const FETCH_IDS: usize = 256;
const MAX_REQUEST_BYTES: u64 = 8 * 1024;
const MAX_RESPONSE_BYTES: u64 = 320 * 1024;

#[derive(Debug, Clone, Default)]
pub(in crate::node) struct Codec;

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = CatchUpRequest;
    type Response = CatchUpResponse;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<CatchUpRequest> {
        read(io, MAX_REQUEST_BYTES).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<CatchUpResponse> {
        read(io, MAX_RESPONSE_BYTES).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: CatchUpRequest,
    ) -> io::Result<()> {
        io.write_all(&request.encode_length_delimited_to_vec()).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: CatchUpResponse,
    ) -> io::Result<()> {
        io.write_all(&response.encode_length_delimited_to_vec()).await
    }
}

/// The length prefix tells a dropped stream from an empty message.
async fn read<M: Message + Default>(io: impl AsyncRead + Unpin, limit: u64) -> io::Result<M> {
    let mut bytes = Vec::new();
    io.take(limit).read_to_end(&mut bytes).await?;
    Ok(M::decode_length_delimited(bytes.as_slice())?)
}

pub(super) fn parse_id(bytes: &[u8]) -> Option<MessageId> {
    bytes.try_into().ok().map(MessageId)
}

/// A peer that gives no receipts takes this for a request for a page, and gives an empty one.
pub(super) fn request_for_receipts(stream: Stream) -> CatchUpRequest {
    let stream = [&stream.key.0[..], &[stream.index]].concat();
    CatchUpRequest { after: u64::MAX, ids: Vec::new(), stream }
}

pub(super) fn parse_stream(bytes: &[u8]) -> Option<Stream> {
    let (index, key) = bytes.split_last()?;
    Some(Stream { key: PoolKey(key.try_into().ok()?), index: *index })
}
