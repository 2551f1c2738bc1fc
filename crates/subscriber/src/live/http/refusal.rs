//! Error answers, and the status that each kind of error gets.

use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::Error;
use crate::live::chain::Problem;
use crate::live::error::{OrderError, StoreError};

/// The body of every error answer.
#[derive(Serialize, ToSchema)]
#[schema(as = Error)]
pub(crate) struct ErrorBody {
    /// The cause, and often the remedy.
    error: String,
    /// Always false, for clients that look at nothing else.
    release: bool,
}

/// An error answer.
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

impl Refusal {
    pub(crate) fn bad_request(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { error: self.1, release: false })).into_response()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::UnknownBlock(_) | Error::UnknownPool { .. } => StatusCode::NOT_FOUND,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self(status, error.to_string())
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("unknown: {problem}"))
    }
}

impl From<OrderError> for Refusal {
    fn from(error: OrderError) -> Self {
        use OrderError::{NoHeight, OtherTerms, OtherWaiter, Store, TooMany, TooManyLabels};
        let status = match error {
            TooManyLabels | OtherTerms { .. } | OtherWaiter => StatusCode::CONFLICT,
            NoHeight(_) => StatusCode::SERVICE_UNAVAILABLE,
            TooMany | Store(_) => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self(status, error.to_string())
    }
}

macro_rules! refusals {
    ($($error:ty => $status:ident,)+) => {$(
        impl From<$error> for Refusal {
            fn from(error: $error) -> Self {
                Self(StatusCode::$status, error.to_string())
            }
        }
    )+};
}

refusals! {
    JsonRejection => BAD_REQUEST,
    PathRejection => BAD_REQUEST,
    QueryRejection => BAD_REQUEST,
    StoreError => INSUFFICIENT_STORAGE,
}
