//! What a gRPC status means for the request that got it.

use std::error::Error as _;
use std::time::Duration;

use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use tonic::{Code, Status};

use crate::net::Failure;
use crate::remote::error::{Error, quoted};

/// `google.rpc.RetryInfo`, which the generated code lacks.
#[derive(Clone, PartialEq, Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<protobuf::Duration>,
}

pub(super) fn unless_not_found<T>(result: Result<T, Status>) -> Result<Option<T>, Error> {
    match result {
        Ok(answer) => Ok(Some(answer)),
        Err(status) if status.code() == Code::NotFound => Ok(None),
        Err(status) => Err(failure(status)),
    }
}

pub(super) fn failure(status: Status) -> Error {
    // Only a status that tonic made from a fault of the connection has a source.
    if let Some(source) = status.source() {
        return Failure::of_transport(source).into();
    }
    match status.code() {
        Code::Unavailable
        | Code::Unknown
        | Code::Internal
        | Code::Aborted
        | Code::Cancelled
        | Code::DeadlineExceeded
        | Code::ResourceExhausted => {
            Error::Unavailable { reason: describe(&status), retry_after: retry_delay(&status) }
        }
        Code::Unauthenticated | Code::PermissionDenied => Error::Unauthorized(describe(&status)),
        Code::DataLoss => Error::Wrong(describe(&status)),
        _ => Error::Refused(describe(&status)),
    }
}

pub(super) fn upload_failure(status: Status) -> Error {
    match status.code() {
        Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => {
            Error::Rejected(describe(&status))
        }
        // Without a retry delay, this code means that there is no room.
        Code::ResourceExhausted if retry_delay(&status).is_none() => Error::Rejected(describe(&status)),
        _ => failure(status),
    }
}

fn describe(status: &Status) -> String {
    match status.message() {
        "" => format!("{:?}", status.code()),
        message => format!("{:?}: {}", status.code(), quoted(message)),
    }
}

fn retry_delay(status: &Status) -> Option<Duration> {
    let details = rpc::Status::decode(status.details()).ok()?.details;
    let detail = details.iter().find(|detail| detail.type_url.ends_with("/google.rpc.RetryInfo"))?;
    let delay = RetryInfo::decode(&*detail.value).ok()?.retry_delay?;
    Duration::from_secs(delay.seconds.try_into().ok()?)
        .checked_add(Duration::from_nanos(delay.nanos.try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_can_say_when_to_come_back() {
        let info = RetryInfo { retry_delay: Some(protobuf::Duration { seconds: 1, nanos: 500_000_000 }) };
        let type_url = "type.googleapis.com/google.rpc.RetryInfo".to_owned();
        let details = vec![protobuf::Any { type_url, value: info.encode_to_vec() }];
        let details = rpc::Status { details, ..Default::default() }.encode_to_vec();
        let busy = upload_failure(Status::with_details(Code::ResourceExhausted, "busy", details.into()));
        assert!(
            matches!(busy, Error::Unavailable { retry_after: Some(wait), .. } if wait.as_millis() == 1500)
        );
        assert!(matches!(upload_failure(Status::resource_exhausted("full")), Error::Rejected(_)));
    }
}
