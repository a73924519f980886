//! The thread that looks at held calls.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use nsdb_ebpf::arch::PAGE_SIZE;
use nsdb_ebpf::plan::Hook;
use nsdb_ebpf::{HeldCall, Interceptor, MappingCall};

use super::breakpoints::place_of;
use super::known::{Known, await_removal, has_breakpoint, look_at};
use super::repair::Repair;
use crate::engine::switch::{Switchboard, locked};
use crate::model::Gap;
use crate::target::{Host, Mapping};

/// The held thread waits for two seconds at most.
const SEARCH_TIME: Duration = Duration::from_millis(1500);
/// Calls that make other memory executable are held this many at a time, and for a hundredth of
/// the time at most.
pub const CREDIT: u32 = 64;
const CREDIT_PERIOD: Duration = Duration::from_millis(100);
const REST_FACTOR: u32 = 100;

pub struct Attendant {
    pub known: Arc<Mutex<Known>>,
    pub switchboard: Arc<Switchboard>,
    pub host: Arc<Host>,
}

impl Attendant {
    pub fn serve(&self, interceptor: &Weak<Interceptor>) {
        let mut next_credit = Instant::now();
        while let Some(interceptor) = interceptor.upgrade() {
            if let Some(call) = interceptor.next_call(CREDIT_PERIOD) {
                let start = Instant::now();
                if let Err(error) = self.attend(&call, &interceptor) {
                    self.host.warn(format!(
                        "process {} has copied code with a breakpoint in it, which nsdb cannot take out \
                         ({error}); it will die of SIGTRAP if it runs that copy",
                        call.pid
                    ));
                }
                drop(interceptor.release(&call));
                if call.call == MappingCall::Mprotect {
                    next_credit = next_credit.max(start)
                        + (start.elapsed() * REST_FACTOR).min(CREDIT_PERIOD * REST_FACTOR);
                }
            }
            if Instant::now() >= next_credit {
                next_credit = Instant::now() + CREDIT_PERIOD;
                let known = locked(&self.known);
                drop(interceptor.configure(CREDIT, known.breakpoints.has_semaphores));
            }
        }
    }

    fn attend(&self, held: &HeldCall, interceptor: &Interceptor) -> io::Result<()> {
        let Some((thread, mappings)) = look_at(held.pid) else { return Ok(()) };
        let placements = locked(&self.known).update(held.pid, &mappings, interceptor);
        let lift = |cause, is_affected: &dyn Fn(&Hook) -> bool| {
            let lifted = self.switchboard.lift_where(held.pid, cause, is_affected);
            await_removal(thread, &mappings, lifted.iter().filter_map(place_of));
        };
        let [first, second, third, fourth, fifth, sixth] = held.arguments;
        let span = |start: u64, size: u64| {
            start..start.saturating_add(size.saturating_add(PAGE_SIZE - 1) / PAGE_SIZE * PAGE_SIZE)
        };
        let changed = match held.call {
            MappingCall::Unload => {
                lift(Gap::SemaphoreMappedTwice, &|hook| self.is_ambiguous(hook, &mappings));
                drop(interceptor.set_code(held.pid, None));
                return Ok(());
            }
            // This is the last chance to find out that a breakpoint has been lost.
            MappingCall::Exit => {
                let is_lost = |hook: &Hook| {
                    place_of(hook).is_some_and(|place| {
                        has_breakpoint(thread, &mappings, place) == Some(false)
                    })
                };
                self.switchboard.note_lost(held.pid, &is_lost);
                return Ok(());
            }
            MappingCall::Mremap => span(fifth, third),
            MappingCall::Shmat => {
                let segment =
                    mappings.iter().find(|own| own.addresses.start == second && own.is_shared);
                segment.map_or(second..second, |own| own.addresses.clone())
            }
            _ => span(first, second),
        };
        let is_within = |(inode, offset): (u64, u64)| {
            placements
                .iter()
                .any(|(own, start)| *own == inode && changed.contains(&start.wrapping_add(offset)))
        };
        let has_breakpoints = placements.iter().any(|(inode, _)| {
            let known = locked(&self.known);
            known
                .breakpoints
                .offsets(*inode)
                .into_iter()
                .flatten()
                .any(|at| is_within((*inode, *at)))
        });
        let lift_changed =
            |cause| lift(cause, &|hook| has_breakpoints && place_of(hook).is_some_and(is_within));
        let is_uprobe = |inode, offset| {
            locked(&self.known).breakpoints.offsets(inode).is_some_and(|all| all.contains(&offset))
        };
        let repair = || Repair {
            thread,
            mappings: &mappings,
            signatures: locked(&self.known).breakpoints.signatures(),
            is_uprobe: &is_uprobe,
            deadline: Instant::now() + SEARCH_TIME,
        };
        let (protection, flags) = (third as i32, fourth as i32);
        match held.call {
            MappingCall::Mprotect => {
                if protection & libc::PROT_WRITE != 0 {
                    lift_changed(Gap::CodeWritable);
                }
                if protection & libc::PROT_EXEC != 0 { repair().in_code(changed) } else { Ok(()) }
            }
            _ if !has_breakpoints => Ok(()),
            MappingCall::Mmap => {
                let descriptor = Some(fifth as i32).filter(|_| flags & libc::MAP_ANONYMOUS == 0);
                let stat = descriptor
                    .and_then(|own| std::fs::metadata(format!("/proc/{thread}/fd/{own}")).ok());
                let is_own_file = stat.is_some_and(|stat| {
                    placements.contains(&(stat.ino(), first.wrapping_sub(sixth)))
                });
                let is_only_hint = flags & libc::MAP_FIXED == 0
                    && crate::target::mapping_at(&mappings, first).is_some();
                // The kernel sets the uprobes in a new private mapping of their own file.
                if is_only_hint
                    || (is_own_file
                        && protection & libc::PROT_WRITE == 0
                        && flags & libc::MAP_SHARED == 0)
                {
                    return Ok(());
                }
                lift_changed(if is_own_file && flags & libc::MAP_SHARED == 0 {
                    Gap::CodeWritable
                } else {
                    Gap::CodeCopied
                });
                match descriptor {
                    Some(descriptor) => repair().in_file(descriptor, span(sixth, second)),
                    None => Ok(()),
                }?;
                repair().in_data()
            }
            MappingCall::Mremap => {
                lift_changed(Gap::CodeCopied);
                repair().in_code(span(first, second))?;
                repair().in_data()
            }
            _ => {
                lift_changed(Gap::CodeCopied);
                repair().in_code(changed)?;
                repair().in_data()
            }
        }
    }

    /// Whether the hook has a semaphore whose page is mapped more than once.
    fn is_ambiguous(&self, hook: &Hook, mappings: &[Mapping]) -> bool {
        let Hook::Uprobe { semaphore: Some(offset), .. } = hook else { return false };
        let shows_it = |own: &&Mapping| {
            place_of(hook).is_some_and(|(inode, _)| own.inode == inode)
                && own.offsets().contains(offset)
        };
        mappings.iter().filter(shows_it).count() > 1
    }
}
