use crate::{FileAddress, arch};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error(
        "it is a script run by `{0}`; give nsdb that interpreter, with the script as its argument"
    )]
    Script(String),
    #[error("it is not an ELF file")]
    NotElf,
    #[error("it is {0}; nsdb supports {name} executables and libraries", name = arch::NAME)]
    Unsupported(String),
    #[error("it is truncated or corrupt: {0}")]
    Corrupt(String),
    #[error("{0} is not in executable code")]
    NotCode(FileAddress),
    #[error("{0} is in no known function, so it cannot be proven to start an instruction")]
    NoFunction(FileAddress),
    #[error("{0} is outside {1}")]
    Outside(FileAddress, String),
    #[error("{0} is not a proven instruction boundary{1}")]
    NotBoundary(FileAddress, String),
    #[error("the instruction at {address} (`{instruction}`) {why}, and no equivalent site is near")]
    Unsafe { address: FileAddress, instruction: String, why: &'static str },
}

impl From<object::Error> for Error {
    fn from(error: object::Error) -> Self {
        Error::Corrupt(error.to_string())
    }
}

impl From<gimli::Error> for Error {
    fn from(error: gimli::Error) -> Self {
        Error::Corrupt(error.to_string())
    }
}
