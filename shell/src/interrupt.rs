//! Ctrl-C and the signals that ask nsdb to leave, as flags that long work can check.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static TERMINATED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn install() -> io::Result<()> {
    signal_hook::flag::register(SIGINT, INTERRUPTED.clone())?;
    for signal in [SIGTERM, SIGHUP] {
        // Asked a second time, nsdb goes at once; the kernel takes its probes out.
        signal_hook::flag::register_conditional_default(signal, TERMINATED.clone())?;
        signal_hook::flag::register(signal, TERMINATED.clone())?;
    }
    Ok(())
}

/// Whether the work under way should stop.
pub fn is_requested() -> bool {
    INTERRUPTED.load(Ordering::Relaxed) || must_leave()
}

pub fn must_leave() -> bool {
    TERMINATED.load(Ordering::Relaxed)
}

/// Forgets a Ctrl-C.
pub fn acknowledge() {
    INTERRUPTED.store(false, Ordering::Relaxed);
}
