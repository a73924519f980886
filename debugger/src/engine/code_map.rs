//! Whether a process's code is as a uprobe needs it: mapped from its file, and unchanged.
//!
//! The kernel accepts a uprobe whatever the process has mapped. It sets no breakpoint in a copy or
//! in a writable mapping, and at a breakpoint it runs the file's instruction, not the process's.

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::sync::Arc;

use nsdb_dwarf::FileAddress;
use nsdb_ebpf::arch::PAGE_SIZE;
use nsdb_ebpf::plan::{Hook, Site};

use crate::arch::{BREAKPOINT, LONGEST_INSTRUCTION};
use crate::model::Gap;
use crate::target::{Mapping, Module, Target, mapping_at, mappings, memory};

/// A probe is moved at most about this far from the address that it stands for.
const LONGEST_MOVE: u64 = 64;

/// One process's code at one time.
pub struct CodeMap {
    thread: u32,
    mappings: Vec<Mapping>,
    /// The modules that are mapped, each with its bias and its inode.
    modules: Vec<(Rc<Module>, u64, u64)>,
    /// `None` for a page that the process has not touched, and so has not changed.
    pages: RefCell<HashMap<u64, Option<Vec<u8>>>>,
}

fn has_file(module: &Module, hook: &Hook) -> bool {
    matches!((hook, &module.file), (Hook::Uprobe { file, .. }, Some(own)) if Arc::ptr_eq(file, own))
}

/// The address of the site's semaphore, if the kernel could raise another copy of it. It takes the
/// first writable mapping of that page of the file, and lld and mold put the end of the data that
/// becomes read-only after relocation in the same page.
pub fn ambiguous_semaphore(site: &Site, target: &Target) -> Option<FileAddress> {
    let Hook::Uprobe { semaphore: Some(_), .. } = site.hook else { return None };
    let mut modules = (0..).map_while(|number| target.registry.numbered(number));
    let binary = modules.find(|module| has_file(module, &site.hook))?.binary();
    let probe =
        binary.usdt_probes().into_iter().find(|probe| probe.address.0 == site.file_address)?;
    probe.semaphore.filter(|address| binary.elf().is_mapped_writable_twice(*address, PAGE_SIZE))
}

impl CodeMap {
    pub fn of(target: &Target, pid: u32, thread: u32) -> CodeMap {
        let mappings = mappings(thread).unwrap_or_default();
        let is_mapped = |(module, bias): (Rc<Module>, u64)| {
            let inode = module.file.as_ref()?.metadata().ok()?.ino();
            let extent = module.binary().elf().extent();
            let span = extent.start.wrapping_add(bias)..extent.end.wrapping_add(bias);
            let is_its = |own: &Mapping| own.inode == inode && span.contains(&own.addresses.start);
            mappings.iter().any(is_its).then_some((module, bias, inode))
        };
        let modules = target.space(pid).modules().into_iter().filter_map(is_mapped).collect();
        CodeMap { thread, mappings, modules, pages: RefCell::default() }
    }

    fn byte(&self, address: u64) -> Option<u8> {
        let start = address - address % PAGE_SIZE;
        let read = || {
            let mut page = vec![0; PAGE_SIZE as usize];
            let is_resident =
                memory::resident_pages(self.thread, start, 1).is_none_or(|pages| pages[0]);
            is_resident
                .then(|| memory::read_unchecked(self.thread, start, &mut page))?
                .map(|_| page)
        };
        self.pages
            .borrow_mut()
            .entry(start)
            .or_insert_with(read)
            .as_ref()?
            .get((address - start) as usize)
            .copied()
    }

    /// The site's module with its bias and inode, and the code that is mapped at its address.
    fn locate(&self, site: &Site) -> Option<(&Module, u64, u64, &Mapping)> {
        let (module, bias, inode) =
            self.modules.iter().find(|(module, ..)| has_file(module, &site.hook))?;
        let mapping = mapping_at(&self.mappings, site.file_address.wrapping_add(*bias))?;
        (mapping.is_executable || mapping.is_writable).then_some((module, *bias, *inode, mapping))
    }

    pub fn has_module_of(&self, site: &Site) -> bool {
        self.locate(site).is_some()
    }

    /// Why the site must not be probed now. It stands for the address `meant`.
    pub fn obstacle(&self, site: &Site, meant: u64, semaphore: Option<FileAddress>) -> Option<Gap> {
        let Some((module, bias, inode, mapping)) = self.locate(site) else {
            return semaphore.map(|_| Gap::SemaphoreMappedTwice);
        };
        let first = meant.clamp(site.file_address.saturating_sub(LONGEST_MOVE), site.file_address);
        let in_file = module.binary().elf().bytes_at(FileAddress(first)).unwrap_or_default();
        let differs = |(original, address): (&u8, u64)| {
            self.byte(address.wrapping_add(bias))
                .is_some_and(|byte| ![*original, BREAKPOINT].contains(&byte))
        };
        let is_raised_rightly = |address: FileAddress| {
            let offset = module.binary().elf().offset_of(address).map_or(0, |offset| offset.0);
            let is_candidate = |own: &&Mapping| {
                own.inode == inode
                    && own.is_writable
                    && !own.is_shared
                    && own.offsets().contains(&offset)
            };
            let chosen = self.mappings.iter().find(is_candidate);
            chosen.is_some_and(|own| own.addresses.contains(&address.0.wrapping_add(bias)))
        };
        if mapping.inode != inode || mapping.is_shared {
            Some(Gap::CodeCopied)
        } else if mapping.is_writable {
            Some(Gap::CodeWritable)
        } else if in_file
            .iter()
            .zip(first..site.file_address + LONGEST_INSTRUCTION as u64)
            .any(differs)
        {
            Some(Gap::CodePatched)
        } else {
            semaphore
                .filter(|address| !is_raised_rightly(*address))
                .map(|_| Gap::SemaphoreMappedTwice)
        }
    }

    /// Why a site that is attached sees no hits.
    pub fn fault(&self, site: &Site) -> Option<Gap> {
        let (_, bias, inode, mapping) = self.locate(site)?;
        if mapping.inode != inode {
            return Some(Gap::CodeCopied);
        }
        let address = site.file_address.wrapping_add(bias);
        // A process that is exiting, or replacing its program, has no pages at all.
        let is_still_mapped =
            || mappings(self.thread).is_ok_and(|now| mapping_at(&now, address) == Some(mapping));
        let is_unreadable = || memory::read_unchecked(self.thread, address, &mut [0]).is_none();
        (self.byte(address) != Some(BREAKPOINT) && !is_unreadable() && is_still_mapped())
            .then_some(Gap::BreakpointLost)
    }
}
