//! What `set` changes and `show` lists.

use anyhow::{Result, anyhow, bail};
use nsdb_commands::table::complete_word;
use nsdb_commands::{Diagnostic, Dialect, Word};
use nsdb_debugger::model::{OverheadAction, Settings};

pub const TERMINAL_HIT_RATE: u32 = 100;
/// These give way where an abbreviation fits another setting too, so that scripts keep their meaning.
const YIELDING: [&str; 2] = ["overhead-action", "hit-rate"];

const LANGUAGES: [(&str, Option<Dialect>); 5] = [
    ("auto", None),
    ("c", Some(Dialect::C)),
    ("c++", Some(Dialect::Cpp)),
    ("rust", Some(Dialect::Rust)),
    ("go", Some(Dialect::Go)),
];

/// A person at a terminal is exploring, and should not slow a service down by accident. A script
/// is taken to want every hit.
pub fn at_terminal(mut settings: Settings) -> Settings {
    settings.overhead_limit = Some(10.0);
    settings.overhead_action = OverheadAction::Sample;
    settings.hit_rate = Some(TERMINAL_HIT_RATE);
    settings
}

pub struct Setting {
    pub name: &'static str,
    pub summary: &'static str,
    pub show: fn(&Settings) -> String,
    pub set: fn(&mut Settings, &str) -> Result<()>,
}

fn size(text: &str, least: u32, most: u32) -> Result<u32> {
    let lower = text.to_ascii_lowercase();
    let (digits, unit) =
        lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let scale = match unit.trim().trim_end_matches('b').trim_end_matches('i') {
        "" => Some(1u64),
        "k" => Some(1 << 10),
        "m" => Some(1 << 20),
        "g" => Some(1 << 30),
        _ => None,
    };
    let value = if lower == "unlimited" {
        Some(most.into())
    } else {
        digits.parse::<u64>().ok().zip(scale).and_then(|(n, scale)| n.checked_mul(scale))
    };
    let fitting = value
        .and_then(|value| u32::try_from(value).ok())
        .filter(|value| (least..=most).contains(value));
    fitting.ok_or_else(|| anyhow!("expected a number from {least} to {most}"))
}

fn switch(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "yes" | "true" | "1" | "" => Ok(true),
        "off" | "no" | "false" | "0" => Ok(false),
        _ => bail!("expected `on` or `off`"),
    }
}

fn on_or_off(value: bool) -> String {
    if value { "on" } else { "off" }.to_string()
}

fn is_off(text: &str) -> bool {
    ["off", "none", "unlimited", "0"].contains(&text.to_ascii_lowercase().as_str())
}

fn hit_rate(text: &str) -> Result<Option<u32>> {
    match text.trim_end_matches("/s").parse() {
        _ if is_off(text) => Ok(None),
        Ok(rate @ 1..) => Ok(Some(rate)),
        _ => bail!("expected a number of hits a second, or `off`"),
    }
}

fn overhead_action(text: &str) -> Result<OverheadAction> {
    match text.to_ascii_lowercase().as_str() {
        "sample" => Ok(OverheadAction::Sample),
        "disable" => Ok(OverheadAction::Disable),
        _ => bail!("expected `sample` or `disable`"),
    }
}

fn percentage(text: &str) -> Result<Option<f64>> {
    match text.trim_end_matches('%').trim().parse::<f64>() {
        _ if is_off(text) => Ok(None),
        Ok(percent) if percent > 0.0 && percent.is_finite() => Ok(Some(percent)),
        _ => bail!("expected a percentage such as `5%`, or `off`"),
    }
}

fn substitute(settings: &mut Settings, text: &str) -> Result<()> {
    match &shell_words::split(text)?[..] {
        [] => settings.substitute_path.clear(),
        [from, to] => {
            settings.substitute_path.retain(|(known, _)| known != from);
            settings.substitute_path.push((from.clone(), to.clone()));
        }
        _ => bail!("expected two directories, FROM and TO"),
    }
    Ok(())
}

pub const SETTINGS: &[Setting] = &[
    Setting {
        name: "string-size",
        summary: "Bytes of a string that are captured and shown",
        show: |s| s.string_size.to_string(),
        set: |s, text| size(text, 1, 64 << 10).map(|value| s.string_size = value),
    },
    Setting {
        name: "elements",
        summary: "Elements of an array or container that are captured and shown",
        show: |s| s.elements.to_string(),
        set: |s, text| size(text, 1, 16 << 10).map(|value| s.elements = value),
    },
    Setting {
        name: "depth",
        summary: "Pointers that are followed in a row; strings do not count",
        show: |s| s.depth.to_string(),
        set: |s, text| size(text, 0, 64).map(|value| s.depth = value),
    },
    Setting {
        name: "stack-size",
        summary: "Bytes of stack that a snapshot copies, which bounds `backtrace`",
        show: |s| s.stack_size.to_string(),
        set: |s, text| size(text, 0, 256 << 10).map(|value| s.stack_size = value),
    },
    Setting {
        name: "history-size",
        summary: "Hits that are kept for `hit`, `print` and `backtrace`",
        show: |s| s.history_size.to_string(),
        set: |s, text| size(text, 1, 1_000_000).map(|value| s.history_size = value),
    },
    Setting {
        name: "buffer-size",
        summary: "Bytes of the ring buffer that carries hits, rounded up to a power of two",
        show: |s| s.buffer_size.to_string(),
        set: |s, text| {
            size(text, 1, 1 << 30).map(|value| s.buffer_size = value.max(4096).next_power_of_two())
        },
    },
    Setting {
        name: "overhead-limit",
        summary: "Share of a core that a probe may cost the target; 10% at a terminal, otherwise off",
        show: |s| s.overhead_limit.map_or("off".into(), |percent| format!("{percent}%")),
        set: |s, text| percentage(text).map(|value| s.overhead_limit = value),
    },
    Setting {
        name: "overhead-action",
        summary: "What happens over that limit: `sample` at a terminal, otherwise `disable`",
        show: |s| match s.overhead_action {
            OverheadAction::Sample => "sample".into(),
            _ => "disable".into(),
        },
        set: |s, text| overhead_action(text).map(|value| s.overhead_action = value),
    },
    Setting {
        name: "hit-rate",
        summary: "Hits that a probe captures each second, the rest being counted; 100 at a terminal, otherwise off",
        show: |s| s.hit_rate.map_or("off".into(), |rate| rate.to_string()),
        set: |s, text| hit_rate(text).map(|value| s.hit_rate = value),
    },
    Setting {
        name: "language",
        summary: "Read expressions as `c`, `c++`, `rust` or `go`; `auto` follows the code that they are about",
        show: |s| {
            LANGUAGES.iter().find(|own| own.1 == s.language).map_or("auto", |own| own.0).into()
        },
        set: |s, text| {
            let named = LANGUAGES.iter().find(|own| own.0.eq_ignore_ascii_case(text));
            s.language =
                named.ok_or_else(|| anyhow!("expected `auto`, `c`, `c++`, `rust` or `go`"))?.1;
            Ok(())
        },
    },
    Setting {
        name: "follow-fork",
        summary: "Set the probes in each child that the target forks",
        show: |s| on_or_off(s.follow_fork),
        set: |s, text| switch(text).map(|value| s.follow_fork = value),
    },
    Setting {
        name: "fast-returns",
        summary: "Use uretprobes, which are cheaper but can kill a target that throws or switches stacks",
        show: |s| on_or_off(s.fast_returns),
        set: |s, text| switch(text).map(|value| s.fast_returns = value),
    },
    Setting {
        name: "move-probes",
        summary: "Put a probe on an equivalent instruction nearby where that makes hits cheaper",
        show: |s| on_or_off(s.move_probes),
        set: |s, text| switch(text).map(|value| s.move_probes = value),
    },
    Setting {
        name: "pending",
        summary: "Keep a probe whose location is not found, for a library that is loaded later",
        show: |s| on_or_off(s.pending),
        set: |s, text| switch(text).map(|value| s.pending = value),
    },
    Setting {
        name: "debug-file-directory",
        summary: "Where separate debug files are sought; several are joined by `:`",
        show: |s| {
            s.debug_file_directory
                .iter()
                .map(|path| path.display().to_string())
                .collect::<Vec<_>>()
                .join(":")
        },
        set: |s, text| {
            s.debug_file_directory = text
                .trim_matches('"')
                .split(':')
                .filter(|path| !path.is_empty())
                .map(crate::user_files::expand_home)
                .collect();
            Ok(())
        },
    },
    Setting {
        name: "substitute-path",
        summary: "Read source files that were built under FROM from TO; with no value, forget all",
        show: |s| {
            s.substitute_path
                .iter()
                .map(|(from, to)| shell_words::join([from, to]))
                .collect::<Vec<_>>()
                .join(", ")
        },
        set: substitute,
    },
];

impl Setting {
    /// By its name, or a unique start of that.
    pub fn named(name: &Word) -> Result<&'static Setting> {
        let names: Vec<&str> = SETTINGS.iter().map(|setting| setting.name).collect();
        let first: Vec<&str> =
            names.iter().copied().filter(|own| !YIELDING.contains(own)).collect();
        let chosen = complete_word(&name.text, &first, "setting")
            .ok()
            .filter(|chosen| chosen.starts_with(&name.text.to_ascii_lowercase()))
            .map_or_else(|| complete_word(&name.text, &names, "setting"), Ok)
            .map_err(|why| Diagnostic::new(name.span, why))?;
        SETTINGS
            .iter()
            .find(|setting| setting.name == chosen)
            .ok_or_else(|| anyhow!("unknown setting"))
    }
}
