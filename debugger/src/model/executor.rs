//! The frames of a stack that only pass a poll on.

use std::ops::Range;

use super::FrameLabel;

const EXECUTORS: [&str; 10] = [
    "tokio",
    "tokio_util",
    "futures_core",
    "futures_executor",
    "futures_lite",
    "futures_util",
    "async_executor",
    "async_std",
    "async_task",
    "smol",
];

fn crate_of(frame: &FrameLabel) -> &str {
    frame.function.trim_start_matches('<').split("::").next().unwrap_or_default()
}

fn is_standard(frame: &FrameLabel) -> bool {
    matches!(crate_of(frame), "std" | "core" | "alloc" | "__rust_try")
        || frame.source.as_ref().is_some_and(|source| source.path.starts_with("/rustc/"))
}

fn is_executors(frame: &FrameLabel) -> bool {
    EXECUTORS.contains(&crate_of(frame))
        || (is_standard(frame) && frame.function.ends_with("::Future>::poll"))
}

/// The runs of frames that belong to an async executor, or to the standard library between its
/// frames. The innermost frames are where the hit is, so they are never among them.
pub fn executor_frames(frames: &[&FrameLabel]) -> Vec<Range<usize>> {
    let is_library = |frame: &FrameLabel| is_executors(frame) || is_standard(frame);
    let (mut runs, mut start) = (Vec::new(), 0);
    for run in frames.chunk_by(|a, b| is_library(a) == is_library(b)) {
        if start > 0 && run.iter().any(|frame| is_executors(frame)) {
            runs.push(start..start + run.len());
        }
        start += run.len();
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(names: &[&str]) -> Vec<(usize, usize)> {
        let label = |name: &&str| FrameLabel { function: (*name).into(), ..FrameLabel::unknown(0) };
        let labels: Vec<FrameLabel> = names.iter().map(label).collect();
        let runs = executor_frames(&labels.iter().collect::<Vec<_>>());
        runs.into_iter().map(|run| (run.start, run.end)).collect()
    }

    #[test]
    fn an_executors_frames_take_the_standard_librarys_beside_them() {
        let pin = "<core::pin::Pin<P> as core::future::future::Future>::poll";
        let stack = ["app::a", pin, "app::b", "tokio::poll", "std::panicking::try", "clone3"];
        assert_eq!(runs(&stack), [(1, 2), (3, 5)]);
    }

    #[test]
    fn a_stack_without_an_executor_and_the_frames_of_the_hit_are_kept() {
        assert_eq!(runs(&["app::a", "core::iter::map", "app::main", "std::rt::lang_start"]), []);
        assert_eq!(runs(&["tokio::sleep", "tokio::timeout", "app::a"]), []);
    }
}
