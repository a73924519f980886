//! Finding the files that hold a binary's debug information.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::Elf;

/// The file systems in which debug information is sought.
pub trait Files: Send + Sync {
    /// Each file that `path` can mean: a target in a container has a root of its own.
    fn open(&self, path: &Path) -> Vec<File>;

    fn debug_directories(&self) -> Vec<PathBuf>;

    /// Fetches the debug file with this build-id, given in hexadecimal, from a server.
    fn download(&self, build_id: &str) -> Option<File>;

    /// Tells the user of a file that is missing, mismatched or damaged.
    fn warn(&self, message: String);
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn by_build_id(files: &dyn Files, id: &[u8]) -> Vec<PathBuf> {
    let Some((first, rest)) = id.split_first() else { return Vec::new() };
    let name = format!(".build-id/{first:02x}/{}.debug", hex(rest));
    files.debug_directories().iter().map(|directory| directory.join(&name)).collect()
}

fn first_match(
    files: &dyn Files,
    candidates: Vec<PathBuf>,
    owner: &Path,
    mismatch: impl Fn(&Elf) -> Option<&'static str>,
) -> Option<(PathBuf, Elf)> {
    let mut complaint = None;
    for path in candidates.into_iter().filter(|path| path != owner) {
        for file in files.open(&path) {
            let why = match Elf::open(&file) {
                Ok(elf) => match mismatch(&elf) {
                    None => return Some((path, elf)),
                    Some(why) => format!("its {why} does not match"),
                },
                Err(error) => error.to_string(),
            };
            complaint = Some(format!("ignoring {} for {}: {why}", path.display(), owner.display()));
        }
    }
    if let Some(complaint) = complaint {
        files.warn(complaint);
    }
    None
}

pub(crate) fn downloaded(files: &dyn Files, id: &[u8]) -> Option<(PathBuf, Elf)> {
    let elf = Elf::open(&files.download(&hex(id))?).ok()?;
    (elf.build_id() == Some(id)).then(|| (PathBuf::from("debuginfod"), elf))
}

/// The separate debug file of `elf`: by build-id, or else by debug link.
pub(crate) fn separate_file(files: &dyn Files, path: &Path, elf: &Elf) -> Option<(PathBuf, Elf)> {
    let mut candidates = elf.build_id().map(|id| by_build_id(files, id)).unwrap_or_default();
    if let Some((name, _)) = elf.debug_link() {
        let (name, home) = (OsStr::from_bytes(name), path.parent().unwrap_or(Path::new("/")));
        candidates.extend([home.join(name), home.join(".debug").join(name)]);
        for directory in files.debug_directories() {
            candidates.push(directory.join(home.strip_prefix("/").unwrap_or(home)).join(name));
            candidates.push(directory.join(name));
        }
    }
    first_match(files, candidates, path, |debug| match (elf.build_id(), elf.debug_link()) {
        (Some(id), _) => (debug.build_id() != Some(id)).then_some("build-id"),
        (None, link) => (link.map(|(_, sum)| sum) != Some(debug.checksum())).then_some("checksum"),
    })
}

/// The file that `dwz` moved the shared part of `debug` to.
pub(crate) fn supplementary_file(files: &dyn Files, path: &Path, debug: &Elf) -> Option<Elf> {
    let (name, id) = debug.alternate_link()?;
    let named = path.parent().unwrap_or(Path::new("/")).join(OsStr::from_bytes(name));
    let mut candidates = by_build_id(files, id);
    candidates.insert(0, named.clone());
    let mismatch = |elf: &Elf| (elf.build_id() != Some(id)).then_some("build-id");
    let found = first_match(files, candidates, path, mismatch).or_else(|| downloaded(files, id));
    if found.is_none() {
        let (path, named) = (path.display(), named.display());
        files.warn(format!(
            "{path} keeps part of its debug information in {named}, which is missing"
        ));
    }
    found.map(|(_, elf)| elf)
}

/// MiniDebugInfo: an xz-compressed ELF file that holds the symbols which were stripped.
pub(crate) fn embedded_symbols(elf: &Elf) -> Option<Elf> {
    let mut packed = elf.section(".gnu_debugdata").ok().filter(|bytes| !bytes.is_empty())?;
    let mut unpacked = Vec::new();
    lzma_rs::xz_decompress(&mut packed, &mut unpacked).ok()?;
    Elf::parse(unpacked.leak()).ok()
}
