//! Progress bars and Ctrl-C for the debugger's slow work.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use nsdb_debugger::{Monitor, Task};

/// Work that is quicker than this shows no bar.
const NOTICEABLE: Duration = Duration::from_millis(300);

pub struct Terminal;

impl Monitor for Terminal {
    fn is_cancelled(&self) -> bool {
        crate::interrupt::is_requested()
    }

    fn begin(&self, task: Task, total: u64) -> Box<dyn Fn(u64)> {
        let message = match task {
            Task::DownloadingDebugInfo => "Downloading debug information",
            Task::SettingProbes => "Setting probes",
            _ => "Working",
        };
        let bar = ProgressBar::with_draw_target(Some(total), ProgressDrawTarget::hidden())
            .with_message(message)
            .with_finish(ProgressFinish::AndClear);
        Box::new(move |done| {
            if bar.is_hidden() && bar.elapsed() > NOTICEABLE {
                let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%");
                bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
                bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            bar.set_position(done);
        })
    }
}
