//! nsdb, the non-stop debugger: a shell that looks inside running Linux processes without
//! stopping them.
//!
//! Text becomes syntax in `nsdb-commands`. `plan` turns that, with what `nsdb-dwarf` reads from
//! the `target`'s binaries, into a plan that `nsdb-ebpf` runs in the kernel. The `engine` gets
//! the hits back, `value` decodes them and `output` shows them.

#[macro_use]
mod append;

mod bcc;
mod cli;
mod demo;
mod doctor;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
mod go_runtime;
mod interrupt;
mod output;
mod plan;
mod privileges;
mod recording;
mod repl;
mod session;
mod settings;
mod target;
mod transcript;
mod user_files;
mod value;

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
