//! Reading and writing the files that the user names.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nsdb_debugger::{RECORDING_MAGIC, privileges};
use rustix::fs::{OFlags, major, minor};
use rustix::io::Errno;

const MAX_SCRIPT: u64 = 64 << 20;
const ELF_MAGIC: &[u8] = b"\x7fELF";
/// The device numbers of `/dev/null`, `/dev/zero` and `/dev/full`.
const SINKS: [(u32, u32); 3] = [(1, 3), (1, 5), (1, 7)];
/// Their files can seem empty, whatever they hold.
const KERNEL_FILE_SYSTEMS: [u32; 8] = [
    0x9fa0,      // proc
    0x6265_6572, // sysfs
    0x6462_6720, // debugfs
    0x7472_6163, // tracefs
    0x7363_6673, // securityfs
    0x0027_e0eb, // cgroup
    0x6367_7270, // cgroup2
    0xde5e_81e4, // efivarfs
];
/// How long a FIFO's reader may take to arrive.
const READER_PATIENCE: Duration = Duration::from_secs(2);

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

/// Opens a file that exists, and changes nothing in it.
fn open_existing(path: &Path, append: bool) -> Result<File> {
    let mut options = OpenOptions::new();
    options.write(true).append(append).custom_flags(OFlags::NONBLOCK.bits() as i32);
    let (start, kind) = (Instant::now(), path.metadata()?.file_type());
    if kind.is_block_device() {
        bail!("it is a block device");
    }
    let file = loop {
        match options.open(path) {
            Err(error) if kind.is_fifo() && Errno::from_io_error(&error) == Some(Errno::NXIO) => {}
            opened => break opened?,
        }
        if start.elapsed() > READER_PATIENCE {
            bail!("it is a FIFO that nothing reads");
        }
        std::thread::sleep(READER_PATIENCE / 100);
    };
    rustix::fs::fcntl_setfl(&file, rustix::fs::fcntl_getfl(&file)? - OFlags::NONBLOCK)?;
    Ok(file)
}

/// `objection` is given the first bytes of a file that would be written over.
fn open_unless(
    path: &Path,
    append: bool,
    mode: u32,
    objection: impl Fn(&[u8]) -> Option<&'static str>,
) -> Result<File> {
    let open = || {
        let file = match OpenOptions::new().write(true).create_new(true).mode(mode).open(path) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
                open_existing(path, append)?
            }
            created => {
                let file = created?;
                if let Ok(Some(account)) = privileges::invoking_account() {
                    let _ = std::os::unix::fs::fchown(&file, Some(account.uid), Some(account.gid));
                }
                return Ok(file);
            }
        };
        let status = file.metadata()?;
        if status.is_file() && status.len() > 0 {
            // Through the descriptor, so that the file that is judged is the one that is written.
            let (same, mut start) = (format!("/proc/self/fd/{}", file.as_raw_fd()), Vec::new());
            let read = File::open(same).and_then(|same| same.take(64).read_to_end(&mut start));
            if let Some(why) = objection(read.map_or(&[], |_| &start)) {
                bail!("{why}; remove it first, or choose another name");
            } else if !append {
                file.set_len(0)?;
            }
        }
        if mode & 0o077 == 0 && status.is_file() {
            file.set_permissions(std::fs::Permissions::from_mode(mode))?;
        }
        Ok(file)
    };
    open().with_context(|| format!("cannot write {}", path.display()))
}

/// Opens a file for text. A new one belongs to the user who ran sudo. An old one is written over,
/// unless it is a binary or a recording, whose names are easily typed in the wrong place.
pub fn open_for_writing(path: &Path, append: bool, mode: u32) -> Result<File> {
    open_unless(path, append, mode, |start| {
        let binary = start.starts_with(ELF_MAGIC).then_some("it is an ELF file");
        binary.or(start.starts_with(RECORDING_MAGIC).then_some("it is a recording"))
    })
}

/// Whether writing there, or just opening it, tells the kernel or a device to do something.
fn is_control_file(path: &Path) -> bool {
    let is_made_up = || {
        rustix::fs::statfs(path).is_ok_and(|own| KERNEL_FILE_SYSTEMS.contains(&(own.f_type as u32)))
    };
    path.metadata().is_ok_and(|status| match status.file_type().is_char_device() {
        true => !SINKS.contains(&(major(status.rdev()), minor(status.rdev()))),
        false => status.is_file() && is_made_up(),
    })
}

/// Opens a private file for a recording, which replaces nothing but an older recording.
pub fn open_for_recording(path: &Path) -> Result<File> {
    if is_control_file(path) {
        bail!("cannot write {}: it is a device or a file of the kernel's", path.display());
    }
    open_unless(path, false, 0o600, |start| {
        (!start.starts_with(RECORDING_MAGIC)).then_some("it exists, and is not a recording")
    })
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
