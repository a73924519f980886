//! Probes, as messages name them.

use nsdb_commands::Action;
use nsdb_debugger::model::ProbeInfo;
use nsdb_debugger::text::printable;

use super::style::plural;

/// `Breakpoint 3`.
pub fn probe_title(probe: &ProbeInfo) -> String {
    let kind = match probe.spec.action {
        Action::Break { once: false, .. } => "Breakpoint",
        Action::Break { once: true, .. } => "Temporary breakpoint",
        Action::Dprintf { .. } => "Dprintf",
        Action::Trace { .. } => "Trace",
        Action::Hist { .. } => "Histogram",
        Action::Count { .. } => "Count",
        Action::Stack => "Stack count",
        Action::Watch => "Watchpoint",
    };
    format!("{kind} {}", probe.id)
}

/// `at checkout (shop.c:88), 3 sites, 2 of them inlined`.
pub fn probe_place(probe: &ProbeInfo) -> String {
    let mut text = match (&probe.first, probe.functions) {
        _ if probe.spec.action == Action::Watch => {
            return format!("on {}", probe.spec.subject.text());
        }
        (Some(first), 1) => {
            let place =
                first.source.as_ref().map(ToString::to_string).or_else(|| first.module.clone());
            format!("at {} ({})", first.function, place.as_deref().unwrap_or("kernel"))
        }
        (_, count) => format!("at {}", plural(count as u64, "function")),
    };
    if probe.locations > probe.functions {
        append!(text, ", {}", plural(probe.locations as u64, "site"));
    }
    match probe.inlined {
        0 => {}
        _ if probe.locations == 1 => text.push_str(", inlined"),
        inlined => append!(text, ", {inlined} of them inlined"),
    }
    printable(&text).into_owned()
}
