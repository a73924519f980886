//! `nsdb stackcount`.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use nsdb_commands::bcc::parse_stackcount;

use nsdb_debugger::model::{Aggregate, FrameLabel, ProbeOptions, StackRow};

use super::{Common, Script, Tool, condition, each_interval, now, refuse, specified};
use crate::output::printable;
use crate::session::Session;

/// Count the stacks that lead to a function or event
#[derive(Parser)]
#[command(
    name = "stackcount",
    bin_name = "nsdb stackcount",
    after_help = "Example:\n  nsdb stackcount -p 4182 c:malloc"
)]
pub(super) struct Stackcount {
    #[command(flatten)]
    common: Common,
    /// Count on this CPU only
    #[arg(short, long)]
    cpu: Option<u32>,
    /// Seconds between reports
    #[arg(short, long, value_parser = clap::value_parser!(u32).range(1..))]
    interval: Option<u32>,
    /// Seconds to run
    #[arg(short = 'D', long)]
    duration: Option<u32>,
    /// Print the time with each report
    #[arg(short = 'T', long)]
    timestamp: bool,
    /// Take the pattern for a regular expression
    #[arg(short, long)]
    regexp: bool,
    /// Print the offset in each function
    #[arg(short = 's', long)]
    offset: bool,
    /// Count each process apart
    #[arg(short = 'P', long)]
    perpid: bool,
    /// Only the kernel's stack
    #[arg(short = 'K', long, conflicts_with = "user_stacks_only")]
    kernel_stacks_only: bool,
    /// Only the user's stack
    #[arg(short = 'U', long)]
    user_stacks_only: bool,
    /// Print the address of each frame
    #[arg(short, long)]
    verbose: bool,
    /// Mark where the kernel's stack ends
    #[arg(short, long)]
    delimited: bool,
    /// Print one line a stack, for flame graphs
    #[arg(short, long)]
    folded: bool,
    /// Show the probe's sites and BPF
    #[arg(long)]
    debug: bool,
    /// FUNC, LIBRARY:FUNC, t:CATEGORY:EVENT or u:LIBRARY:PROBE; `*` matches anything
    pattern: String,
}

pub(super) fn frame_name(frame: &FrameLabel, with_offset: bool) -> String {
    match (&*frame.function, frame.offset.filter(|_| with_offset && !frame.is_inlined)) {
        ("??", _) => "[unknown]".into(),
        (function, Some(offset)) => format!("{}+{offset:#x}", printable(function)),
        (function, None) => printable(function).into(),
    }
}

impl Stackcount {
    /// All of a stack's text but its count.
    fn describe(&self, stack: &StackRow) -> String {
        let name = |frame: &FrameLabel| match self.verbose && !self.folded {
            true => format!("{:<16x} {}", frame.address, frame_name(frame, self.offset)),
            false => frame_name(frame, self.offset && !self.folded),
        };
        let in_kernel = stack.frames.iter().take_while(|frame| frame.is_in_kernel()).count();
        let mut names: Vec<String> = stack
            .frames
            .iter()
            .map(name)
            .chain(stack.cut.iter().map(|why| format!("[cut: {why}]")))
            .collect();
        if self.delimited && (1..names.len()).contains(&in_kernel) {
            names.insert(in_kernel, if self.folded { "-" } else { "  --" }.into());
        }
        let thread = printable(&stack.thread_name);
        if self.folded {
            return names
                .iter()
                .map(String::as_str)
                .chain([&*thread])
                .rev()
                .map(|name| name.replace(';', ":"))
                .collect::<Vec<_>>()
                .join(";")
                + " ";
        }
        names.extend(self.perpid.then(|| format!("  {thread} [{}]", stack.pid)));
        names.iter().map(|name| format!("  {name}\n")).collect::<String>() + "    "
    }
}

impl Tool for Stackcount {
    fn common(&self) -> &Common {
        &self.common
    }

    fn script(&self) -> Result<Script> {
        let location =
            specified(&self.pattern, |text| parse_stackcount(text, self.regexp))?.location;
        let is_in_kernel =
            ["kernel:", "syscall:", "tracepoint:"].iter().any(|start| location.starts_with(start));
        refuse(&[(
            self.kernel_stacks_only && !is_in_kernel,
            "-K",
            "a function in a library or program has no kernel stack",
        )])?;
        let mut options = ProbeOptions::default();
        options.without_user_stack = self.kernel_stacks_only;
        options.without_kernel_stack = self.user_stacks_only;
        options.stacks_per_process = self.perpid || self.folded;
        let condition = condition([self.cpu.map(|cpu| format!("$cpu == {cpu}"))]);
        let commands = vec![format!("stack {location}{condition}")];
        // bcc's manual has this example, and Debian builds glibc without its USDT probes.
        let substitute = (location == "usdt:c:*:pthread_create").then(|| {
            let notice = "This libc has no USDT probe `pthread_create`, so the function is probed.";
            (format!("stack c:pthread_create{condition}"), notice)
        });
        let afterwards = self
            .interval
            .map(|seconds| format!("report every {seconds}s"))
            .into_iter()
            .chain(["continue".into()])
            .collect();
        Ok(Script {
            commands,
            substitute,
            options,
            afterwards,
            is_verbose: self.debug,
            ..Script::default()
        })
    }

    fn follow(self: &Rc<Self>, session: &mut Session, probes: &[u64]) -> Result<()> {
        let set = probes.iter().filter_map(|id| session.debugger.probe(*id).ok());
        let functions: usize = set.map(|probe| probe.functions).sum();
        if !self.folded {
            session.output.sink.write(&format!(
                "Tracing {functions} functions for \"{}\"... Hit Ctrl-C to end.\n",
                self.pattern
            ));
        }
        let (mut earlier, seconds) =
            (HashMap::new(), |count: u32| Duration::from_secs(count.into()));
        each_interval(
            session,
            self.interval.map(seconds),
            self.duration.map(seconds),
            |session| {
                let mut totals: BTreeMap<String, u64> = BTreeMap::new();
                for id in probes {
                    if let Aggregate::Stacks(stacks) = session.take_aggregate(*id)?.aggregate {
                        stacks.iter().for_each(|stack| {
                            *totals.entry(self.describe(stack)).or_default() += stack.count
                        });
                    }
                }
                let mut rows: Vec<(u64, String)> = totals
                    .into_iter()
                    .map(|(text, total)| {
                        (
                            total.saturating_sub(earlier.insert(text.clone(), total).unwrap_or(0)),
                            text,
                        )
                    })
                    .collect();
                rows.sort();
                let gap = if self.folded { "" } else { "\n" };
                let mut text =
                    gap.to_string() + &if self.timestamp { now() + "\n" } else { String::new() };
                rows.iter()
                    .filter(|(count, _)| *count > 0)
                    .for_each(|(count, stack)| append!(text, "{stack}{count}\n{gap}"));
                session.output.sink.write(&text);
                Ok(true)
            },
        )?;
        session.output.sink.write(if self.folded { "" } else { "Detaching...\n" });
        Ok(())
    }
}
