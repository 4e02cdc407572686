//! Why a request fails, and how HTTP and gRPC say so.

use hyper::StatusCode;
use p4k_p4runtime::Status;
use p4k_plan::PipelineName;

use crate::engine::Stopped;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Forbidden(String),
    #[error("pipeline {0} does not run on this node")]
    NotRunning(PipelineName),
    #[error("{0}")]
    Unavailable(String),
}

pub fn invalid(why: impl ToString) -> ApiError {
    ApiError::Invalid(why.to_string())
}

pub fn unavailable(why: impl ToString) -> ApiError {
    ApiError::Unavailable(why.to_string())
}

impl ApiError {
    pub fn http_status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::NotRunning(_) => StatusCode::NOT_FOUND,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl From<ApiError> for Status {
    fn from(error: ApiError) -> Self {
        let message = error.to_string();

        match error {
            ApiError::Invalid(_) => Self::invalid_argument(message),
            ApiError::Unauthenticated(_) => Self::unauthenticated(message),
            ApiError::Forbidden(_) => Self::permission_denied(message),
            ApiError::NotRunning(_) => Self::not_found(message),
            ApiError::Unavailable(_) => Self::unavailable(message),
        }
    }
}

impl From<Stopped> for ApiError {
    fn from(error: Stopped) -> Self {
        unavailable(error)
    }
}

impl From<p4k_datapath::Error> for ApiError {
    fn from(error: p4k_datapath::Error) -> Self {
        match error {
            p4k_datapath::Error::State(_) => invalid(error),
            _ => unavailable(error),
        }
    }
}
