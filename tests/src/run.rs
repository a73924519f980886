//! Batch runs of nsdb, and what they reported.

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::pristine::Visit;
use crate::{clean_command, nsdb};

#[derive(Debug, Default)]
pub struct Run {
    pub status: Option<i32>,
    pub reports: Vec<Value>,
    /// What a launched program wrote.
    pub stdout: String,
    pub stderr: String,
}

/// Runs `command`, which starts nsdb, in batch mode on `target`.
pub fn batch(mut command: Command, commands: &[&str], target: &[&str]) -> Run {
    let reports = tempfile::NamedTempFile::new().unwrap();
    command.args(["--batch", "--json", "--output"]).arg(reports.path());
    command.args(commands.iter().flat_map(|line| ["-ex", line])).args(target);
    let _visit = Visit::by(&command);
    let output = command.stdin(Stdio::null()).output().unwrap();
    let parse =
        |line: &str| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
    let reports = std::fs::read_to_string(reports.path()).unwrap().lines().map(parse).collect();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(!stderr.contains("panicked at") || !stderr.contains("/src/"), "{stderr}");
    Run { status: output.status.code(), reports, stdout, stderr }
}

/// Sets `probes`, runs the program to its end and then runs `afterwards`. Everything must succeed,
/// and the program must do just what it does untraced.
#[track_caller]
pub fn launch(program: &Path, arguments: &[&str], probes: &[&str], afterwards: &[&str]) -> Run {
    let target = [&["--", program.to_str().unwrap()], arguments].concat();
    let run = batch(nsdb(), &[probes, &["run", "continue"], afterwards].concat(), &target);
    assert_eq!(run.status, Some(0), "{} {probes:?}: {}", program.display(), run.stderr);
    let untraced = clean_command(program).args(arguments).stdin(Stdio::null()).output().unwrap();
    assert_eq!(
        run.stdout,
        String::from_utf8_lossy(&untraced.stdout),
        "the target's output changed"
    );
    let exit = run.of("exit").into_iter().next_back().expect("no exit was reported");
    assert_eq!(
        exit["code"].as_i64(),
        untraced.status.code().map(i64::from),
        "the target's exit status changed"
    );
    run
}

pub fn attach(pid: u32, commands: &[&str]) -> Run {
    batch(nsdb(), commands, &["-p", &pid.to_string()])
}

/// A value without its addresses: a pointer becomes `{"*": target}`, or `"ptr"` if not followed.
pub fn shape(value: &Value) -> Value {
    match value {
        Value::Object(fields) if fields.contains_key("$ptr") => {
            match (fields.get("$to"), fields.get("$cycle")) {
                (Some(target), _) => serde_json::json!({"*": shape(target)}),
                (_, cycle) => cycle.map_or("ptr", |_| "cycle").into(),
            }
        }
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| (name.clone(), shape(field))).collect()
        }
        Value::Array(items) => items.iter().map(shape).collect(),
        other => other.clone(),
    }
}

impl Run {
    pub fn of(&self, kind: &str) -> Vec<&Value> {
        self.reports.iter().filter(|report| report["type"] == kind).collect()
    }

    #[track_caller]
    pub fn only(&self, kind: &str) -> &Value {
        match self.of(kind)[..] {
            [only] => only,
            _ => panic!("expected one `{kind}` in {self:#?}"),
        }
    }

    pub fn hits(&self, probe: u64) -> Vec<&Value> {
        self.of("hit").into_iter().filter(|hit| hit["probe"] == probe).collect()
    }

    /// What is at a JSON pointer in each of a probe's hits, without addresses.
    pub fn column(&self, probe: u64, pointer: &str) -> Value {
        self.hits(probe)
            .iter()
            .map(|hit| hit.pointer(pointer).map_or("absent".into(), shape))
            .collect()
    }

    /// The results of the `print` commands, without addresses.
    pub fn printed(&self) -> Value {
        self.of("value").iter().map(|report| shape(&report["value"])).collect()
    }

    pub fn lost(&self, probe: u64) -> u64 {
        self.of("lost")
            .iter()
            .filter(|lost| lost["probe"] == probe)
            .map(|lost| lost["count"].as_u64().unwrap())
            .sum()
    }

    /// Every notice, text and error.
    pub fn messages(&self) -> String {
        self.reports
            .iter()
            .filter(|report| report["type"] != "hit")
            .filter_map(|report| Some(format!("{}\n", report["message"].as_str()?)))
            .collect()
    }

    /// A `count`'s rows as `[key…, count]`, sorted.
    pub fn counts(&self, probe: u64) -> Value {
        let report = self
            .of("count")
            .into_iter()
            .rfind(|report| report["probe"] == probe)
            .unwrap_or_else(|| panic!("no count {probe} in {self:#?}"));
        let row = |row: &Value| {
            row["key"]
                .as_array()
                .unwrap()
                .iter()
                .chain([&row["count"]])
                .map(shape)
                .collect::<Value>()
        };
        let mut rows: Vec<Value> = report["rows"].as_array().unwrap().iter().map(row).collect();
        rows.sort_by_key(Value::to_string);
        rows.into()
    }

    /// The sum of a `count`'s rows.
    pub fn total(&self, probe: u64) -> u64 {
        let count = |row: &Value| row.as_array()?.last()?.as_u64();
        self.counts(probe).as_array().unwrap().iter().filter_map(count).sum()
    }

    /// Why the last report of an aggregate says that it is approximate.
    pub fn caveats(&self, probe: u64) -> String {
        let is_its = |report: &&Value| {
            report["probe"] == probe && (report["rows"].is_array() || report["groups"].is_array())
        };
        let report = self.reports.iter().rfind(is_its).expect("the probe has no report");
        let reasons = report["approximate"].as_array().into_iter().flatten();
        reasons.map(|own| format!("{}\n", own["reason"].as_str().unwrap())).collect()
    }

    /// The functions of a backtrace, or of a row of stacks.
    pub fn functions(stack: &Value) -> Vec<&str> {
        stack["frames"]
            .as_array()
            .unwrap()
            .iter()
            .map(|frame| frame["function"].as_str().unwrap())
            .collect()
    }
}
