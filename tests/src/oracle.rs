//! Holding nsdb's values against gdb's; `tests/oracle/oracle.py` has the method.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::{clean_command, nsdb_path, repository};

/// A source file, and the first line, the last and the stride of the lines to stop at.
pub type Lines<'a> = (&'a str, u32, u32, u32);

/// Runs `program` under gdb, and compares at up to `locations` of the lines that it reaches.
pub fn verdict(program: &Command, lines: &[Lines], locations: u32, moves: bool) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    let job = json!({"nsdb": nsdb_path(), "lines": lines, "locations": locations, "moves": moves, "verdict": file.path()});
    let mut gdb = clean_command("gdb");
    gdb.args(["-nx", "-batch", "-iex", "set auto-load off"]).env("ORACLE", job.to_string());
    for (name, value) in program.get_envs() {
        let (name, value) = (name.display(), value.unwrap_or_default().display());
        gdb.arg("-ex").arg(format!("set environment {name}={value}"));
    }
    gdb.arg("-x").arg(repository().join("tests/oracle/oracle.py"));
    gdb.arg("--args").arg(program.get_program()).args(program.get_args());
    let output = gdb.stdin(Stdio::null()).output().unwrap();
    serde_json::from_reader(&file).unwrap_or_else(|_| {
        panic!("gdb gave no verdict on {program:?}: {}", String::from_utf8_lossy(&output.stderr))
    })
}
