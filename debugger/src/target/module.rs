//! Executables and libraries, each opened once.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use nsdb_dwarf::{Binary, Elf, FileAddress, Position, UnwindRow, Variable};

use super::FileSystem;

pub struct Module {
    /// Names its load bias in the kernel.
    pub number: u32,
    /// As the target sees it.
    pub path: PathBuf,
    /// The very file that is mapped, held open. The vDSO has none.
    pub file: Option<Arc<File>>,
    soname: Option<String>,
    binary: Cell<&'static Binary>,
    files: Arc<FileSystem>,
    frames: RefCell<HashMap<FileAddress, Rc<Frames>>>,
}

/// What is known of one address, kept because the same callers come up in hit after hit.
pub struct Frames {
    /// Innermost first, each with its variables once they are asked for.
    pub positions: Vec<(Position, OnceCell<Vec<Variable>>)>,
    pub unwind: Option<UnwindRow>,
}

impl Frames {
    pub fn of(position: &Position) -> Frames {
        Frames {
            positions: position
                .with_outer_frames()
                .into_iter()
                .map(|position| (position, OnceCell::new()))
                .collect(),
            unwind: position.binary.unwind_row_or_inferred(position.address),
        }
    }
}

impl Module {
    pub fn binary(&self) -> &'static Binary {
        self.binary.get()
    }

    pub fn file_name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// `libc` for `libc.so.6` and for `libc-2.31.so`; `_json` for `_json.cpython-311.so`.
    pub fn short_name(&self) -> String {
        let name = self.file_name();
        let stem = name.split(".so").next().unwrap_or_default();
        let is_version = |(_, rest): &(&str, &str)| {
            stem != name && rest.starts_with(|c: char| c.is_ascii_digit())
        };
        let versioned = stem.split_once('-').filter(is_version);
        stem.split_once(".cpython-").or(versioned).map_or(stem, |(plain, _)| plain).to_string()
    }

    pub fn answers_to(&self, name: &str) -> bool {
        let is_its_file = |full: &str| {
            full.strip_prefix(name).is_some_and(|rest| {
                rest.is_empty() || (name.contains(".so") && rest.starts_with('.'))
            })
        };
        let short = self.short_name();
        match name.contains('/') {
            true => {
                self.path == Path::new(name)
                    || std::fs::canonicalize(name).is_ok_and(|real| real == self.path)
            }
            false => {
                is_its_file(&self.file_name())
                    || self.soname.as_deref().is_some_and(is_its_file)
                    || short == name
                    || short.strip_prefix("lib") == Some(name)
            }
        }
    }

    pub fn frames_at(&self, address: FileAddress) -> Rc<Frames> {
        let find = || Rc::new(Frames::of(&self.binary().position_at(address)));
        self.frames.borrow_mut().entry(address).or_insert_with(find).clone()
    }

    /// What the user can do about missing debug information.
    pub fn debug_info_advice(&self) -> String {
        let binary = self.binary();
        let name = self.file_name();
        match (binary.debug_link(), binary.build_id()) {
            _ if binary.is_go() => {
                format!("{name} has no debug information; build it without `-ldflags='-s -w'`")
            }
            _ if self.short_name() == "libc" || name.starts_with("ld-linux") => {
                format!("{name} has no debug information; install libc6-dbg")
            }
            (Some(link), id) => format!(
                "{name} has no debug information: its debug file {link}{} is missing; install its -dbgsym or -debuginfo package, \
                 `set debug-file-directory`, or set DEBUGINFOD_URLS",
                id.map(|id| format!(" (build-id {id})")).unwrap_or_default()
            ),
            (None, id) => format!(
                "{name} has no debug information{}; build it with -g, install its -dbgsym package, or set DEBUGINFOD_URLS",
                id.map(|id| format!(" (build-id {id})")).unwrap_or_default()
            ),
        }
    }
}

/// Tells files apart. An inode is not reused while its file is held open.
type Identity = (u64, u64, i64, i64, u64);

#[derive(Default)]
pub struct Modules {
    by_identity: RefCell<HashMap<Identity, Rc<Module>>>,
    all: RefCell<Vec<Rc<Module>>>,
    vdso: OnceCell<Option<Rc<Module>>>,
}

impl Modules {
    fn register(
        &self,
        elf: Elf,
        path: &Path,
        file: Option<File>,
        files: &Arc<FileSystem>,
    ) -> Result<Rc<Module>> {
        let module = Rc::new(Module {
            number: self.all.borrow().len() as u32,
            path: path.to_path_buf(),
            file: file.map(Arc::new),
            soname: elf.dynamic().soname,
            binary: Cell::new(Binary::new(elf, path, files.clone())?),
            files: files.clone(),
            frames: RefCell::default(),
        });
        self.all.borrow_mut().push(module.clone());
        Ok(module)
    }

    pub fn open(&self, file: File, path: &Path, files: &Arc<FileSystem>) -> Result<Rc<Module>> {
        let stat = file.metadata()?;
        let identity = (stat.dev(), stat.ino(), stat.mtime(), stat.mtime_nsec(), stat.len());
        if let Some(known) = self.by_identity.borrow().get(&identity) {
            return Ok(known.clone());
        }
        let module = self.register(Elf::open(&file)?, path, Some(file), files)?;
        self.by_identity.borrow_mut().insert(identity, module.clone());
        Ok(module)
    }

    pub fn numbered(&self, number: u32) -> Option<Rc<Module>> {
        self.all.borrow().get(number as usize).cloned()
    }

    /// The kernel gives every process the same vDSO, so nsdb's own copy describes the target's.
    pub fn vdso(&self, files: &Arc<FileSystem>) -> Option<Rc<Module>> {
        let read = || {
            let maps = procfs::process::Process::myself().ok()?.maps().ok()?;
            let (start, end) =
                maps.iter().find(|map| map.pathname == procfs::process::MMapPath::Vdso)?.address;
            let mut image = vec![0; (end - start) as usize];
            File::open("/proc/self/mem").ok()?.read_exact_at(&mut image, start).ok()?;
            self.register(Elf::parse(image.leak()).ok()?, Path::new("[vdso]"), None, files).ok()
        };
        self.vdso.get_or_init(read).clone()
    }

    /// Looks again for the debug files that were missing, after the search path has changed.
    pub fn retry_debug_files(&self) {
        for module in
            self.all.borrow().iter().filter(|module| module.binary().debug_path().is_none())
        {
            let reopen = || {
                Binary::new(
                    Elf::open(module.file.as_ref()?).ok()?,
                    &module.path,
                    module.files.clone(),
                )
                .ok()
            };
            module.binary.set(reopen().unwrap_or(module.binary()));
            module.frames.borrow_mut().clear();
        }
    }
}
