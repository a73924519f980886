//! Reading and writing the files that the user names.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nsdb_debugger::privileges;

const MAX_SCRIPT: u64 = 64 << 20;

pub fn expand_home(path: &str) -> PathBuf {
    let home = || {
        privileges::invoking_account()
            .ok()
            .flatten()
            .and_then(|account| account.home)
            .or_else(|| std::env::var("HOME").ok())
    };
    match path.strip_prefix("~/").and_then(|rest| Some(Path::new(&home()?).join(rest))) {
        Some(expanded) => expanded,
        None => path.into(),
    }
}

/// A new file belongs to the user who ran sudo. A `mode` that is private applies to an old file too.
pub fn open_for_writing(path: &Path, append: bool, mode: u32) -> Result<File> {
    let open = || {
        let file = match OpenOptions::new().write(true).create_new(true).mode(mode).open(path) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
                OpenOptions::new().write(true).append(append).truncate(!append).open(path)?
            }
            created => {
                let file = created?;
                if let Ok(Some(account)) = privileges::invoking_account() {
                    let _ = std::os::unix::fs::fchown(&file, Some(account.uid), Some(account.gid));
                }
                return Ok(file);
            }
        };
        if mode & 0o077 == 0 && file.metadata()?.is_file() {
            file.set_permissions(std::fs::Permissions::from_mode(mode))?;
        }
        std::io::Result::Ok(file)
    };
    open().with_context(|| format!("cannot write {}", path.display()))
}

pub fn write(path: &Path, contents: &[u8]) -> Result<()> {
    open_for_writing(path, false, 0o666)?
        .write_all(contents)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The text of a script or transcript, however an editor saved it.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_SCRIPT + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_SCRIPT {
            bail!("it is larger than the limit of {} MiB", MAX_SCRIPT >> 20);
        }
        decode_text(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Whether the bytes start as UTF-16 does: with its mark, or with an ASCII character's zero byte.
pub fn is_utf16(start: &[u8]) -> bool {
    matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=255, ..] | [1..=255, 0, ..])
}

pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let text = if is_utf16(bytes) {
        let unit =
            if matches!(bytes[0], 0xfe | 0) { u16::from_be_bytes } else { u16::from_le_bytes };
        String::from_utf16(
            &bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect::<Vec<u16>>(),
        )
        .context("it is not valid UTF-16")?
    } else {
        // A comment is the usual place for a legacy encoding's accents, and there they do no harm.
        let is_comment = |line: &[u8]| line.trim_ascii_start().starts_with(b"#");
        if let Some(line) = bytes
            .split(|byte| *byte == b'\n')
            .position(|line| std::str::from_utf8(line).is_err() && !is_comment(line))
        {
            bail!("line {} is not UTF-8 text; save the file as UTF-8", line + 1);
        }
        String::from_utf8_lossy(bytes).into_owned()
    };
    if text.contains('\0') {
        bail!("it is not UTF-8 or UTF-16 text");
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
