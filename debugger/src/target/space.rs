//! Where a process has its modules, remembered so that addresses keep their names after it exits.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use nsdb_dwarf::{FileAddress, Position, names};

use super::{FileSystem, Module, Modules, Process};
use crate::arch;
use crate::model::{FrameLabel, Line};

/// The functions of a perf map, by where each starts.
type GeneratedCode = BTreeMap<u64, (u64, Arc<str>)>;

const MAX_PERF_MAP: u64 = 256 << 20;

pub struct Space {
    pub pid: u32,
    files: Arc<FileSystem>,
    /// Each module with its load bias.
    modules: RefCell<Vec<(Rc<Module>, u64)>>,
    /// From the perf map that a JIT compiler writes: start, end and name; and that file's size.
    generated: RefCell<(GeneratedCode, u64)>,
    /// The pid as the process itself sees it, which is what it names that file by.
    own_pid: u32,
}

pub fn frame_label(position: &Position, module: &Module, address: u64) -> FrameLabel {
    let function = position.function.as_ref();
    let nameless = || match position.binary.unwind_row(position.address) {
        Some(row) if row.is_signal_frame => "<signal handler called>".into(),
        _ => "??".into(),
    };
    FrameLabel {
        function: function.map_or_else(nameless, |function| function.name.clone()),
        source: position.source.as_ref().map(Line::of),
        is_inlined: position.inlined_into().is_some(),
        module: Some(module.file_name().into()),
        address,
        offset: function.map(|function| position.address.0.wrapping_sub(function.entry.0)),
    }
}

fn span(module: &Module, bias: u64) -> std::ops::Range<u64> {
    let extent = module.binary().elf().extent();
    extent.start.wrapping_add(bias)..extent.end.wrapping_add(bias)
}

impl Space {
    pub fn new(pid: u32, files: Arc<FileSystem>) -> Space {
        let innermost =
            || procfs::process::Process::new(pid as i32).ok()?.status().ok()?.nspid?.pop();
        Space {
            pid,
            files,
            modules: RefCell::default(),
            generated: RefCell::default(),
            own_pid: innermost().map_or(pid, |own| own as u32),
        }
    }

    pub fn add(&self, module: &Rc<Module>, bias: u64) {
        let mut modules = self.modules.borrow_mut();
        if !modules.iter().any(|(known, at)| known.number == module.number && *at == bias) {
            modules.push((module.clone(), bias));
        }
    }

    /// Whether some of `mapped` has moved, or lies where something else did.
    pub fn conflicts_with(&self, mapped: &[(Rc<Module>, u64)]) -> bool {
        let is_current = |known: &Module, at: u64| {
            mapped.iter().any(|(module, bias)| module.number == known.number && *bias == at)
        };
        let clashes = |known: &Module, at: u64| {
            let old = span(known, at);
            let overlaps = |new: std::ops::Range<u64>| new.start < old.end && old.start < new.end;
            mapped.iter().any(|(module, bias)| {
                module.number == known.number || overlaps(span(module, *bias))
            })
        };
        self.modules
            .borrow()
            .iter()
            .any(|(known, at)| !is_current(known, *at) && clashes(known, *at))
    }

    /// The modules that the process has mapped at this moment, without any that it has closed.
    pub fn current(self: Rc<Space>, process: &Process, registry: &Modules) -> Rc<Space> {
        let place = |(module, bias): &(Rc<Module>, u64)| (module.number, *bias);
        let places = |all: &[_]| all.iter().map(place).collect::<BTreeSet<_>>();
        match process.mapped_modules(registry) {
            Ok(mapped) if !mapped.is_empty() && places(&mapped) != places(&self.modules()) => {
                Rc::new(Space {
                    modules: mapped.into(),
                    ..Space::new(self.pid, self.files.clone())
                })
            }
            _ => self,
        }
    }

    pub fn modules(&self) -> Vec<(Rc<Module>, u64)> {
        self.modules.borrow().clone()
    }

    pub fn bias(&self, module: u32) -> Option<u64> {
        self.modules
            .borrow()
            .iter()
            .find(|(known, _)| known.number == module)
            .map(|(_, bias)| *bias)
    }

    pub fn locate(&self, address: u64) -> Option<(Rc<Module>, FileAddress)> {
        let modules = self.modules.borrow();
        let (module, bias) =
            modules.iter().find(|(module, bias)| span(module, *bias).contains(&address))?;
        Some((module.clone(), FileAddress(address.wrapping_sub(*bias))))
    }

    /// Code and constants are read from their file, where probes have not changed them.
    pub fn read_constant(&self, address: u64, buffer: &mut [u8]) -> Option<usize> {
        let (module, address) = self.locate(address)?;
        let bytes = module.binary().elf().constant_bytes_at(address)?;
        let count = bytes.len().min(buffer.len());
        buffer[..count].copy_from_slice(&bytes[..count]);
        Some(count)
    }

    /// Whether the address is in a module's instructions, among which probes may be.
    pub fn is_instruction(&self, address: u64) -> bool {
        self.locate(address).is_some_and(|(module, at)| {
            let elf = module.binary().elf();
            // Some linkers put constants in the same segment.
            elf.is_code(at)
                && !elf.section_name_at(at).is_some_and(|own| own.starts_with(".rodata"))
        })
    }

    /// `name` or `name+offset`.
    pub fn symbol_name(&self, address: u64) -> Option<String> {
        if arch::is_kernel_address(address) {
            let label = super::kernel::label(address);
            return label.offset.map(|offset| {
                if offset == 0 {
                    label.function.to_string()
                } else {
                    format!("{}+{offset}", label.function)
                }
            });
        }
        let Some((module, at)) = self.locate(address) else {
            return self.generated_name(address).map(|name| name.to_string());
        };
        let symbol = module.binary().symbol_at(at)?;
        let name = names::demangle(symbol.name);
        Some(if symbol.address == at {
            name.into_owned()
        } else {
            format!("{name}+{}", at.0 - symbol.address.0)
        })
    }

    /// The frames at an address inside an instruction, innermost first.
    pub fn labels(&self, address: u64) -> Vec<FrameLabel> {
        match self.locate(address) {
            Some((module, at)) => module
                .frames_at(at)
                .positions
                .iter()
                .map(|(position, _)| frame_label(position, &module, address))
                .collect(),
            None => vec![FrameLabel {
                function: self.generated_name(address).unwrap_or("??".into()),
                ..FrameLabel::unknown(address)
            }],
        }
    }

    fn generated_name(&self, address: u64) -> Option<Arc<str>> {
        let file =
            self.files.open_in_root(Path::new(&format!("/tmp/perf-{}.map", self.own_pid))).ok();
        let (functions, size) = &mut *self.generated.borrow_mut();
        if let Some(file) = file.filter(|file| file.metadata().is_ok_and(|now| now.len() != *size))
        {
            let mut bytes = Vec::new();
            *size = file.take(MAX_PERF_MAP).read_to_end(&mut bytes).ok()? as u64;
            let entry = |line: &str| {
                let mut fields = line.splitn(3, ' ');
                let mut number =
                    || u64::from_str_radix(fields.next()?.trim_start_matches("0x"), 16).ok();
                let (start, length) = (number()?, number()?);
                Some((start, (start.checked_add(length)?, fields.next()?.into())))
            };
            functions.extend(String::from_utf8_lossy(&bytes).lines().filter_map(entry));
        }
        let (_, (end, name)) = functions.range(..=address).next_back()?;
        (address < *end).then(|| name.clone())
    }
}
