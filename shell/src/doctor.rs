//! `nsdb doctor`.

use nsdb_debugger::doctor::{Finding, findings};
use serde_json::json;

use crate::output::{Output, Report};

/// Says whether nsdb can work here.
pub fn examine(output: &mut Output) -> bool {
    let findings = findings();
    let mut text = format!("Linux {}\n", rustix::system::uname().release().to_string_lossy());
    for Finding { subject, problem, remedy, .. } in &findings {
        text += &match problem {
            Some(problem) => format!("missing  {subject}: {problem}\n         {remedy}\n"),
            None => format!("ok       {subject}\n"),
        };
    }
    let is_usable =
        findings.iter().all(|finding| finding.problem.is_none() || !finding.is_essential);
    text += if is_usable {
        "nsdb can trace processes here."
    } else {
        "nsdb cannot trace here yet. `ptype`, `list`, `info functions` and `nsdb open` work without tracing."
    };
    let data = findings.iter().map(|own| json!({"subject": own.subject, "ok": own.problem.is_none(), "remedy": own.problem.is_some().then_some(&own.remedy)}));
    output.emit(Report::Listing { text: &text, key: "checks", data: data.collect() });
    is_usable
}
