// Generated from proto/ by `UPDATE_GENERATED=1 cargo test --test generated`. Do not edit.
#[derive(Clone, PartialEq, ::prost::Message)]
pub(crate) struct Report {
#[prost(uint32, tag="1")] pub version: u32,
#[prost(string, tag="2")] pub network: String,
#[prost(bytes="vec", tag="3")] pub pool_key: Vec<u8>,
#[prost(uint32, tag="4")] pub stream: u32,
#[prost(uint64, tag="5")] pub sequence: u64,
#[prost(uint64, tag="6")] pub start_ms: u64,
#[prost(uint32, tag="7")] pub duration_ms: u32,
#[prost(bytes="vec", tag="8")] pub parent: Vec<u8>,
#[prost(bytes="vec", tag="9")] pub header: Vec<u8>,
#[prost(bytes="vec", tag="10")] pub share_target: Vec<u8>,
#[prost(bytes="vec", tag="11")] pub link: Vec<u8>,
#[prost(bytes="vec", repeated, tag="12")] pub weak_shares: Vec<Vec<u8>>,
#[prost(bytes="vec", tag="13")] pub coinbase: Vec<u8>,
#[prost(bytes="vec", tag="14")] pub merkle_branch: Vec<u8>,
#[prost(bytes="vec", tag="15")] pub signature: Vec<u8>,
}
#[derive(Clone, PartialEq, ::prost::Message)]
pub(crate) struct CatchUpRequest {
#[prost(uint64, tag="1")] pub after: u64,
#[prost(bytes="vec", repeated, tag="2")] pub ids: Vec<Vec<u8>>,
}
#[derive(Clone, PartialEq, ::prost::Message)]
pub(crate) struct CatchUpResponse {
#[prost(bytes="vec", repeated, tag="1")] pub ids: Vec<Vec<u8>>,
#[prost(uint64, tag="2")] pub cursor: u64,
#[prost(bytes="vec", repeated, tag="3")] pub reports: Vec<Vec<u8>>,
}
