//! Stacks in the folded format, and as a flame graph.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use nsdb_debugger::model::{FrameLabel, StackRow};
use nsdb_debugger::text::printable;

/// A line for each stack: its functions from the outermost, joined by `;`, and then its count.
pub fn folded(stacks: &[StackRow]) -> String {
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    for stack in stacks {
        let name = |frame: &FrameLabel| match (&*frame.function, &frame.module) {
            ("??", Some(module)) => format!("[{module}]"),
            ("??", None) => "[unknown]".to_string(),
            (function, _) => function.to_string(),
        };
        let names = stack
            .cut
            .iter()
            .map(|_| "[cut]".to_string())
            .chain(stack.frames.iter().rev().map(name));
        let line =
            names.map(|name| printable(&name).replace(';', ":")).collect::<Vec<_>>().join(";");
        *counts.entry(if line.is_empty() { "[unknown]".into() } else { line }).or_default() +=
            stack.count;
    }
    counts.iter().map(|(line, count)| format!("{line} {count}\n")).collect()
}

pub fn flamegraph(stacks: &[StackRow], title: &str) -> Result<Vec<u8>> {
    if stacks.is_empty() {
        bail!("there are no stacks yet to draw");
    }
    let mut options = inferno::flamegraph::Options::default();
    (options.title, options.count_name, options.deterministic) =
        (printable(title).into_owned(), "hits".into(), true);
    let mut svg = Vec::new();
    inferno::flamegraph::from_lines(&mut options, folded(stacks).lines(), &mut svg)?;
    Ok(svg)
}
