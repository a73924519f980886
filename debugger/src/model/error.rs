//! Why a request failed.

use nsdb_commands::Diagnostic;

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. Each cause that a client can act on has a variant of its own.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A location or expression is at fault; the span is in the text that it was parsed from.
    #[error(transparent)]
    Source(#[from] Diagnostic),
    /// The caller may not trace.
    #[error(
        "tracing needs privileges: run nsdb with sudo, or give it {LEAST_CAPABILITIES}. \
         `nsdb doctor` shows what is missing."
    )]
    NotPermitted,
    /// The request reads a process.
    #[error("this needs a process, and none is running")]
    NeedsProcess,
    /// The expression has a value only in a hit.
    #[error("this needs a hit, and there is none yet; `break` captures them")]
    NeedsHit,
    /// No probe has this number.
    #[error("there is no probe {0}")]
    NoSuchProbe(u64),
    /// The [`crate::Monitor`] asked for the work to stop.
    #[error("interrupted")]
    Cancelled,
    /// Any other cause, in words for a person.
    #[error("{0}")]
    Other(String),
}

/// The least that tracing needs.
pub const LEAST_CAPABILITIES: &str = "CAP_BPF, CAP_PERFMON and CAP_SYS_PTRACE";

impl Error {
    pub(crate) fn other(message: impl Into<String>) -> Error {
        Error::Other(message.into())
    }
}

impl From<anyhow::Error> for Error {
    /// A cause keeps its type only while it is the whole error: context changes what a span means.
    fn from(error: anyhow::Error) -> Error {
        let typed = error.downcast_ref::<Error>().cloned();
        let typed = typed.or_else(|| error.downcast_ref().cloned().map(Error::Source));
        typed
            .filter(|_| error.chain().count() == 1)
            .unwrap_or_else(|| Error::Other(format!("{error:#}")))
    }
}
