//! Where nsdb has had breakpoints, and recognizing them in a copy of the code.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use nsdb_ebpf::plan::Hook;

use crate::arch::BREAKPOINT;

/// How many bytes on each side of a breakpoint are compared.
const CONTEXT: usize = 40;
/// So many of them must be as in the file, leaving out those that padding is made of.
const EVIDENCE: usize = 16;
/// Breakpoints are looked up by this many of the bytes that follow them.
const KEY: usize = 4;

/// The inode and the offset of a uprobe.
pub fn place_of(hook: &Hook) -> Option<(u64, u64)> {
    let Hook::Uprobe { file, offset, .. } = hook else { return None };
    Some((file.metadata().ok()?.ino(), *offset))
}

/// A breakpoint stays here when its probe goes, since a copy may have been made before.
#[derive(Default)]
pub struct Breakpoints {
    /// By inode.
    files: BTreeMap<u64, (Arc<File>, BTreeSet<u64>)>,
    signatures: Option<Arc<Signatures>>,
    pub has_semaphores: bool,
}

impl Breakpoints {
    pub fn add(&mut self, hook: &Hook) {
        let Hook::Uprobe { file, offset, semaphore, .. } = hook else { return };
        self.has_semaphores |= semaphore.is_some();
        let known = self.files.iter().find(|(_, (own, _))| Arc::ptr_eq(own, file));
        if let Some(inode) = known.map(|(inode, _)| *inode).or_else(|| Some(place_of(hook)?.0))
            && self.files.entry(inode).or_insert((file.clone(), BTreeSet::new())).1.insert(*offset)
        {
            self.signatures = None;
        }
    }

    pub fn offsets(&self, inode: u64) -> Option<&BTreeSet<u64>> {
        self.files.get(&inode).map(|(_, offsets)| offsets)
    }

    /// The inode and the offset of each.
    pub fn places(&self) -> impl Iterator<Item = (u64, u64)> {
        self.files.iter().flat_map(|(inode, (_, all))| all.iter().map(|offset| (*inode, *offset)))
    }

    pub fn signatures(&mut self) -> Arc<Signatures> {
        let build = || {
            let mut signatures = Signatures::default();
            for (file, offsets) in self.files.values() {
                signatures.add(offsets, |at, bytes| drop(file.read_at(bytes, at)));
            }
            Arc::new(signatures)
        };
        self.signatures.get_or_insert_with(build).clone()
    }
}

/// The file's bytes around one breakpoint, and which of them may be breakpoints.
struct Signature {
    bytes: [u8; 2 * CONTEXT + 1],
    is_probed: [bool; 2 * CONTEXT + 1],
}

#[derive(Default)]
pub struct Signatures {
    all: Vec<Signature>,
    by_following: HashMap<[u8; KEY], Vec<usize>>,
}

impl Signature {
    /// How much of the memory around `at` says that it is this breakpoint.
    fn evidence(&self, memory: &[u8], at: usize) -> usize {
        let telling = |direction: isize| {
            let agreed = (1..=CONTEXT as isize).map_while(|distance| {
                let byte = *memory.get(at.checked_add_signed(direction * distance)?)?;
                let own = CONTEXT.checked_add_signed(direction * distance)?;
                (byte == self.bytes[own] || (byte == BREAKPOINT && self.is_probed[own]))
                    .then_some(byte)
            });
            agreed.filter(|byte| ![0, BREAKPOINT].contains(byte)).count()
        };
        telling(1) + telling(-1)
    }
}

impl Signatures {
    /// How far pieces of memory that are searched apart have to overlap.
    pub const OVERLAP: usize = 2 * CONTEXT;

    fn add(&mut self, offsets: &BTreeSet<u64>, read: impl Fn(u64, &mut [u8])) {
        for offset in offsets {
            let Some(start) = offset.checked_sub(CONTEXT as u64) else { continue };
            let is_probed = std::array::from_fn(|at| offsets.contains(&(start + at as u64)));
            let mut signature = Signature { bytes: [0; _], is_probed };
            read(start, &mut signature.bytes);
            // A breakpoint close behind may or may not have been there when the copy was made.
            let key = |choice: usize| {
                std::array::from_fn(|at| {
                    match is_probed[CONTEXT + 1 + at] && choice >> at & 1 == 1 {
                        true => BREAKPOINT,
                        false => signature.bytes[CONTEXT + 1 + at],
                    }
                })
            };
            for key in (0..1 << KEY).map(key).collect::<BTreeSet<_>>() {
                self.by_following.entry(key).or_default().push(self.all.len());
            }
            self.all.push(signature);
        }
    }

    /// The position of each copied breakpoint in `memory`, with the byte that belongs there.
    pub fn find(&self, memory: &[u8]) -> Vec<(usize, u8)> {
        let original = |at: usize| {
            let candidates = self.by_following.get(memory.get(at + 1..)?.first_chunk()?)?;
            let weighed = candidates.iter().map(|own| (self.all[*own].evidence(memory, at), *own));
            let (_, best) = weighed.max().filter(|(evidence, _)| *evidence >= EVIDENCE)?;
            Some((at, self.all[best].bytes[CONTEXT])).filter(|(_, byte)| *byte != BREAKPOINT)
        };
        memchr::memchr_iter(BREAKPOINT, memory).filter_map(original).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file() -> Vec<u8> {
        (1..200).collect()
    }

    fn found(offsets: &[u64], memory: &[u8]) -> Vec<(usize, u8)> {
        let mut signatures = Signatures::default();
        let read = |at: u64, bytes: &mut [u8]| {
            bytes.copy_from_slice(&file()[at as usize..][..bytes.len()])
        };
        signatures.add(&offsets.iter().copied().collect(), read);
        signatures.find(memory)
    }

    fn with_breakpoints(offsets: &[usize]) -> Vec<u8> {
        let mut copy = file();
        offsets.iter().for_each(|at| copy[*at] = BREAKPOINT);
        copy
    }

    #[test]
    fn a_breakpoint_is_found_wherever_the_copy_lies() {
        let copy = [vec![0; 13], with_breakpoints(&[100])].concat();
        assert_eq!(found(&[100], &copy), [(113, file()[100])]);
        assert_eq!(found(&[100], &copy[113..130]), [(0, file()[100])]);
    }

    #[test]
    fn neighbours_may_or_may_not_have_been_probed_at_the_time() {
        let expected =
            |offsets: &[usize]| offsets.iter().map(|at| (*at, file()[*at])).collect::<Vec<_>>();
        for present in [&[100, 101, 103][..], &[100, 103], &[101]] {
            assert_eq!(found(&[100, 101, 103], &with_breakpoints(present)), expected(present));
        }
    }

    #[test]
    fn another_breakpoint_and_a_short_likeness_are_left_alone() {
        assert_eq!(found(&[100], &with_breakpoints(&[150])), []);
        let padded = [&[BREAKPOINT; 40], &file()[101..112], &[0; 40]].concat();
        assert_eq!(found(&[100], &padded), []);
    }
}
