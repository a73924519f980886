//! Why a probe has missed hits that nothing could count.

use std::fmt;

/// A time or a place in which a probe was not in the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Gap {
    /// It was lifted and put back in turns, because of the overhead limit.
    Sampled,
    /// It was disabled for going over the overhead limit.
    OverLimit,
    /// It was disabled, and then enabled again.
    Disabled,
    /// It was set in a library, a new program or a child only after that had started.
    SetLate,
    /// It had to be set again, as when the thread that it was tied to exited.
    SetAgain,
    /// The target runs a copy of probed code.
    CodeCopied,
    /// Probed code is writable.
    CodeWritable,
    /// Probed code differs from its file.
    CodePatched,
    /// The target discarded or overwrote a breakpoint.
    BreakpointLost,
    /// The kernel would have raised the wrong copy of a USDT semaphore.
    SemaphoreMappedTwice,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Gap::Sampled => "it was sampled, to keep under the overhead-limit",
            Gap::OverLimit => "it was disabled when it went over the overhead-limit",
            Gap::Disabled => "it was disabled for a time",
            Gap::SetLate => "a library, program or child ran before the probe was set in it",
            Gap::SetAgain => "it was out of the target while it was set again",
            Gap::CodeCopied => {
                "the target has remapped probed code onto anonymous or shared memory or another file, where no uprobe can be set"
            }
            Gap::CodeWritable => {
                "the target has made probed code writable, and no uprobe can be in it while it is"
            }
            Gap::CodePatched => {
                "the target has patched probed code, and a uprobe there would run the file's instruction instead"
            }
            Gap::BreakpointLost => "a breakpoint was discarded or overwritten, by the target or by the kernel",
            Gap::SemaphoreMappedTwice => {
                "its USDT semaphore is mapped twice while the module is being loaded, so it is set only after that"
            }
        })
    }
}
