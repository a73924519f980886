//! Links, which hold programs in place, and making those of uprobes.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use crate::hook::ProgramKind;
use crate::ir::Hook;
use crate::{Error, Kernel, Result, sys};

const CLOSING_THREADS: usize = 64;

/// Told of each step done and of their number; returning false gives up.
pub type Progress<'a> = &'a mut dyn FnMut(usize, usize) -> bool;

/// A file, whether its probes fire at returns, and the words that describe each probe.
type FileProbes<'a> = (&'a Arc<File>, bool, Vec<[u64; 3]>);

/// Whose code uprobes are set in.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    /// A process, and its main thread or, if that has exited, another. Absent for every process.
    pub process: Option<(u32, u32)>,
    /// Whether sites share a `uprobe_multi` link, rather than each having a perf event.
    pub is_multi: bool,
}

/// Holds probes in place. Nothing is pinned, so they go with it, or with nsdb however it ends.
#[derive(Default)]
pub struct Attachment {
    pub(crate) links: Vec<OwnedFd>,
}

impl Attachment {
    pub fn absorb(&mut self, mut other: Attachment) {
        self.links.append(&mut other.links);
    }

    /// How many hits the kernel says that its kprobes have missed, in any process.
    pub fn kprobe_misses(&self) -> u64 {
        self.links.iter().filter_map(|link| sys::kprobe_misses(link.as_fd()).ok()).sum()
    }

    pub fn link_count(&self) -> usize {
        self.links.len()
    }
}

impl Drop for Attachment {
    /// Closing a link waits for a grace period, and waits that overlap are shared.
    fn drop(&mut self) {
        let helpers = self.links.len().min(CLOSING_THREADS).saturating_sub(1);
        let links = Mutex::new(std::mem::take(&mut self.links));
        let close = || {
            while let Some(link) = links.lock().ok().and_then(|mut links| links.pop()) {
                drop(link)
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..helpers {
                drop(std::thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, close));
            }
            close();
        });
    }
}

pub(crate) fn c_string(text: impl Into<Vec<u8>>) -> CString {
    CString::new(text).unwrap_or_default()
}

/// Names the very file that is open, even if it was deleted or is in another mount namespace.
fn path_of(file: &File) -> CString {
    c_string(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

impl Owner {
    /// Attaches the program to the uprobes among `sites`, each with its cookie. `advance` is told
    /// how many more are set, and gives up by returning false.
    pub fn attach(
        self,
        program: BorrowedFd,
        sites: &[(&Hook, u64)],
        advance: &mut dyn FnMut(usize) -> bool,
    ) -> Result<Attachment> {
        let mut links: Vec<FileProbes> = Vec::new();
        for (hook, cookie) in sites {
            let Hook::Uprobe { file, offset, semaphore, at_return } = hook else { continue };
            let place = [*offset, semaphore.unwrap_or(0), *cookie];
            let can_share =
                |link: &&mut FileProbes| Arc::ptr_eq(link.0, file) && link.1 == *at_return;
            match links.iter_mut().take_while(|_| self.is_multi).find(can_share) {
                Some(link) => link.2.push(place),
                None => links.push((file, *at_return, vec![place])),
            }
        }
        let (pid, thread) = self.process.unzip();
        let mut attachment = Attachment::default();
        for (file, at_return, places) in links {
            let ([offset, semaphore, cookie], path) = (places[0], path_of(file));
            let link = match self.is_multi {
                true => sys::attach_uprobes(program, &path, &places, at_return, pid.unwrap_or(0)),
                false => sys::open_uprobe(&path, offset, semaphore, at_return, thread)
                    .and_then(|event| sys::attach_to_event(program, event.as_fd(), cookie)),
            };
            attachment.links.push(link.map_err(Error::refused("set a uprobe"))?);
            if !advance(places.len()) {
                return Err(Error::Interrupted);
            }
        }
        // A link on a main thread that has exited still takes the hits of its process, but it has
        // no memory to put breakpoints in. Events on a live thread do that, and what they have put
        // in stays when that thread exits too.
        if self.is_multi && pid != thread {
            let hooks = sites.iter().map(|(hook, _)| *hook);
            attachment.absorb(Owner { is_multi: false, ..self }.attach_nothing(hooks)?);
        }
        Ok(attachment)
    }

    /// Sets breakpoints at which nothing runs.
    pub fn attach_nothing<'a>(self, hooks: impl Iterator<Item = &'a Hook>) -> Result<Attachment> {
        let program = ProgramKind::Uprobe.load_empty(0, self.is_multi)?;
        let sites: Vec<(&Hook, u64)> = hooks.map(|hook| (hook, 0)).collect();
        self.attach(program.as_fd(), &sites, &mut |_| true)
    }
}

impl Kernel {
    pub(crate) fn own_process(&self) -> Owner {
        let pid = std::process::id();
        Owner { process: Some((pid, pid)), is_multi: self.has_uprobe_multi }
    }

    /// Takes these uprobes' breakpoints out of each process that has them only because it was
    /// forked. The kernel looks for such processes whenever a link goes, so one is made and closed.
    /// Without `uprobe_multi` there is nothing to do: a child's first hit removes the breakpoint.
    pub fn clean_forked_children(&self, hooks: &[Hook]) -> Result<()> {
        if self.has_uprobe_multi {
            self.own_process().attach_nothing(hooks.iter())?;
        }
        Ok(())
    }
}
