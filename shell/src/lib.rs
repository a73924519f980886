//! nsdb, the non-stop debugger: a shell that looks inside running Linux processes without
//! stopping them.
//!
//! The work is done by `nsdb-debugger`, and this crate is its front ends. `repl`, `replay`, `demo`
//! and `bcc` give lines to `commands`, which act on a `session`, whose reports go to `output`.

#[macro_use]
mod append;

mod bcc;
mod cli;
mod commands;
mod demo;
mod doctor;
#[cfg(fuzzing)]
pub mod fuzzing;
mod interrupt;
mod output;
mod repl;
mod replay;
mod session;
mod settings;
mod transcript;
mod user_files;

use std::io::Write;
use std::process::ExitCode;

/// Runs nsdb with this process's arguments.
pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    match bcc::run(&arguments).unwrap_or_else(|| cli::run(arguments)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            let _ =
                writeln!(std::io::stderr(), "error: {}", output::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
