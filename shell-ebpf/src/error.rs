use std::io;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the kernel refused to {action}: {cause}")]
    Kernel { action: String, cause: io::Error },
    /// Always a fault in the compiler. The log is the verifier's own.
    #[error("the BPF verifier rejected the probe, which is a bug in nsdb:\n{}", last_lines(log))]
    Verifier { log: String },
    #[error("the probe is too large: {0}")]
    TooLarge(&'static str),
    #[error("this needs the kernel's BTF (CONFIG_DEBUG_INFO_BTF), which is missing")]
    NoKernelTypes,
    #[error("interrupted")]
    Interrupted,
}

fn last_lines(log: &str) -> String {
    let mut lines: Vec<&str> =
        log.lines().rev().filter(|line| !line.starts_with("processed ")).take(2).collect();
    lines.reverse();
    lines.join("\n")
}

impl Error {
    pub(crate) fn refused(action: impl Into<String>) -> impl FnOnce(io::Error) -> Error {
        |cause| Error::Kernel { action: action.into(), cause }
    }

    /// Whether a plan that does less would be accepted.
    pub fn is_too_large(&self) -> bool {
        const LIMITS: [&str; 3] = ["program is too large", "too complex", "too many subprograms"];
        match self {
            Error::Verifier { log } => LIMITS.iter().any(|limit| last_lines(log).contains(limit)),
            other => matches!(other, Error::TooLarge(_)) || other.os_error() == Some(libc::E2BIG),
        }
    }

    pub fn os_error(&self) -> Option<i32> {
        match self {
            Error::Kernel { cause, .. } => cause.raw_os_error(),
            _ => None,
        }
    }
}

impl From<aya::maps::MapError> for Error {
    fn from(error: aya::maps::MapError) -> Error {
        use aya::maps::MapError;
        match error {
            MapError::CreateError { io_error, .. } => Error::refused("create a BPF map")(io_error),
            MapError::SyscallError(failed) => Error::refused("use a BPF map")(failed.io_error),
            other => Error::refused("use a BPF map")(io::Error::other(other)),
        }
    }
}
