//! What is being debugged: a program, its processes and their modules, or the whole system.

mod debuginfod;
mod files;
mod find;
pub mod kernel;
mod launch;
mod libraries;
mod maps;
pub mod memory;
mod module;
mod process;
mod space;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

pub use files::{FileSystem, Host};
pub use find::find_process;
pub use launch::{HeldChild, Streams};
pub use maps::{Mapping, mapping_at, mappings};
pub use module::{Frames, Module, Modules};
pub use process::Process;
pub use space::{Space, frame_label};

use crate::model::Program;
use crate::monitor::Monitor;

pub struct Target {
    pub program: Option<Program>,
    /// Whether probes apply to every process.
    pub is_system_wide: bool,
    /// The process that was attached or launched, then the children that are followed.
    pub processes: Vec<Rc<Process>>,
    /// Where names are looked up, the executable first. They outlive the process.
    modules: RefCell<Vec<Rc<Module>>>,
    pub registry: Modules,
    pub files: Arc<FileSystem>,
    /// The address space of each process that hits have come from.
    spaces: RefCell<BTreeMap<u32, Rc<Space>>>,
    pub last_pid: Option<u32>,
}

impl Target {
    pub fn new(host: Arc<Host>) -> Target {
        Target {
            program: None,
            is_system_wide: false,
            processes: Vec::new(),
            modules: RefCell::default(),
            registry: Modules::default(),
            files: Arc::new(FileSystem::of_host(host)),
            spaces: RefCell::default(),
            last_pid: None,
        }
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.files.host
    }

    pub fn monitor(&self) -> &dyn Monitor {
        &*self.host().monitor
    }

    pub fn is_live(&self) -> bool {
        self.is_system_wide || !self.processes.is_empty()
    }

    pub fn process(&self) -> Option<&Rc<Process>> {
        self.processes.first()
    }

    pub fn modules(&self) -> Vec<Rc<Module>> {
        self.modules.borrow().clone()
    }

    pub fn require_modules(&self) -> Result<Vec<Rc<Module>>> {
        match self.modules() {
            modules if !modules.is_empty() => Ok(modules),
            _ if self.is_system_wide => {
                bail!("with --all, name the module too, as in `libc:malloc`")
            }
            _ => bail!(
                "there is no program; use `attach PID`, or start nsdb with `-p PID` or `-- PROGRAM`"
            ),
        }
    }

    /// Reads a program and the libraries that the dynamic linker will load with it.
    pub fn load_program(&mut self, name: &str, arguments: Vec<String>) -> Result<()> {
        let path = libraries::find_program(name)
            .with_context(|| format!("cannot load {name}: there is no such program"))?;
        self.files = Arc::new(FileSystem::of_host(self.files.host.clone()));
        let executable = self.open_module(&path).with_context(|| format!("cannot load {name}"))?;
        *self.modules.get_mut() =
            libraries::with_dependencies(executable, &|path| self.open_module(path).ok());
        self.program = Some(Program { path, arguments });
        Ok(())
    }

    fn open_module(&self, path: &Path) -> Result<Rc<Module>> {
        let file = self.files.open_in_root(path)?;
        let real = std::fs::canonicalize(path).ok().filter(|_| self.files.is_host());
        self.registry.open(file, real.as_deref().unwrap_or(path), &self.files)
    }

    /// Makes `process` the one that is debugged.
    pub fn adopt(&mut self, process: Process) -> Result<()> {
        let process = Rc::new(process);
        self.spaces
            .get_mut()
            .insert(process.pid, Rc::new(Space::new(process.pid, process.files.clone())));
        if !process.is_launched() {
            let mapped = self.scan(&process)?;
            if mapped.is_empty() {
                process.check_executable()?;
            }
            *self.modules.get_mut() = mapped;
            self.program = None;
        }
        self.files = process.files.clone();
        self.is_system_wide = false;
        self.last_pid = Some(process.pid);
        self.processes = vec![process];
        Ok(())
    }

    /// The modules that `process` has mapped now, the executable first. Its space is updated.
    pub fn scan(&self, process: &Process) -> Result<Vec<Rc<Module>>> {
        let mapped = process.mapped_modules(&self.registry)?;
        let mut spaces = self.spaces.borrow_mut();
        let space = spaces
            .entry(process.pid)
            .or_insert_with(|| Rc::new(Space::new(process.pid, process.files.clone())));
        // Earlier hits keep the old space, in which their addresses still mean what they did.
        if space.conflicts_with(&mapped) {
            *space = Rc::new(Space::new(process.pid, process.files.clone()));
        }
        mapped.iter().for_each(|(module, bias)| space.add(module, *bias));
        Ok(mapped
            .into_iter()
            .map(|(module, _)| module)
            .filter(|module| module.file.is_some())
            .collect())
    }

    /// Adds modules to those in which names are sought; says which of them are new.
    pub fn add_modules(&self, found: Vec<Rc<Module>>, in_front: bool) -> Vec<Rc<Module>> {
        let mut modules = self.modules.borrow_mut();
        let is_new =
            |module: &&Rc<Module>| modules.iter().all(|known| known.number != module.number);
        let new: Vec<Rc<Module>> = found.iter().filter(is_new).cloned().collect();
        if in_front {
            modules.retain(|known| found.iter().all(|module| module.number != known.number));
            modules.splice(..0, found);
        } else {
            modules.extend(new.iter().cloned());
        }
        new
    }

    /// The modules that `name` means. A path is opened even if nothing has loaded it yet, and with
    /// `--all` so is any library or program.
    pub fn modules_named(&self, name: &str) -> Vec<Rc<Module>> {
        let mut named = self.modules();
        named.retain(|module| module.answers_to(name));
        if named.is_empty() && self.files.is_host() {
            // A command is often a link, as `python3` is.
            let launched = self.program.iter().map(|program| program.path.clone());
            let real = launched
                .filter(|path| path.ends_with(name))
                .chain(libraries::find_program(name))
                .find_map(|path| path.canonicalize().ok());
            named = self.modules();
            named.retain(|module| Some(&module.path) == real.as_ref());
        }
        if named.is_empty() {
            let path = match name.contains('/') {
                true => std::path::absolute(name).ok(),
                false if self.is_system_wide => {
                    libraries::find_library(name).or_else(|| libraries::find_program(name))
                }
                false => None,
            };
            named.extend(path.and_then(|path| self.open_module(&path).ok()));
        }
        named
    }

    pub fn space(&self, pid: u32) -> Rc<Space> {
        const MAX_SPACES: usize = 4096;
        if let Some(space) = self.spaces.borrow().get(&pid) {
            return space.clone();
        }
        if self.spaces.borrow().len() > MAX_SPACES {
            self.spaces.borrow_mut().clear();
        }
        // Best effort: a process that `--all` saw may be gone already.
        drop(Process::open(pid, &self.files.host).and_then(|process| self.scan(&process)));
        self.spaces
            .borrow_mut()
            .entry(pid)
            .or_insert_with(|| Rc::new(Space::new(pid, self.files.clone())))
            .clone()
    }

    /// The space of the process that was chosen last, even if it is gone.
    pub fn last_space(&self) -> Option<Rc<Space>> {
        self.last_pid.map(|pid| self.space(pid))
    }

    /// Forgets where a process had its modules, as when it has replaced its program.
    pub fn forget_space(&self, pid: u32) {
        self.spaces.borrow_mut().remove(&pid);
    }
}
