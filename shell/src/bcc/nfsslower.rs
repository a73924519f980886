//! `nsdb nfsslower`.

use std::rc::Rc;

use anyhow::{Result, bail};
use clap::Parser;
use nsdb_commands::WaitLimit;

use nsdb_debugger::doctor::kernel_has;
use nsdb_debugger::model::{HitReport, Value};

use super::csv::csv_field;
use super::{Common, Script, Tool, silence_routine};
use crate::output::{Format, Report, clock_time, printable};
use crate::session::Session;

const OF_TRANSFER: &str = "iocb->ki_filp->f_path.dentry->d_name.name, iocb->ki_pos";
const OF_OPEN: &str = "filp->f_path.dentry->d_name.name";

/// Each function, its letter, and its file's name and offset. Parameters go by name, since the
/// position of `path` has changed from one kernel to the next. The last is in NFSv4's own module.
const OPERATIONS: [(&str, char, &str); 5] = [
    ("nfs_file_read", 'R', OF_TRANSFER),
    ("nfs_file_write", 'W', OF_TRANSFER),
    ("nfs_file_open", 'O', OF_OPEN),
    ("nfs_getattr", 'G', "path->dentry->d_name.name"),
    ("nfs4_file_open", 'O', OF_OPEN),
];

/// Trace slow NFS reads, writes, opens and getattrs
#[derive(Parser)]
#[command(name = "nfsslower", bin_name = "nsdb nfsslower")]
pub(super) struct Nfsslower {
    #[command(flatten)]
    common: Common,
    /// Print CSV
    #[arg(short = 'j', long)]
    csv: bool,
    /// The shortest operation to show, in milliseconds; 0 shows all
    #[arg(default_value_t = 10)]
    min_ms: u32,
}

impl Nfsslower {
    fn line(&self, hit: &HitReport) -> Option<String> {
        let (call, (_, letter, _)) =
            (hit.call.as_ref()?, OPERATIONS.iter().find(|(name, ..)| *name == &*hit.function)?);
        let (bytes, latency) =
            (call.result.as_ref().map_or("0".into(), Value::to_string), call.latency_ns?);
        let name = match &hit.values.first()?.value {
            Value::Text { bytes, .. } => bytes.clone(),
            unavailable => unavailable.to_string().into_bytes(),
        };
        let offset = |unit: i128| {
            hit.values.get(1).map_or("0".into(), |named| {
                named
                    .value
                    .integer()
                    .map_or("?".into(), |number| (number.bits as i128 / unit).to_string())
            })
        };
        if self.csv {
            let (task, file) = (csv_field(&hit.thread_name), csv_field(&name));
            return Some(format!(
                "{},{task},{},{letter},{bytes},{},{},{file}\n",
                hit.time_ns / 1000,
                hit.pid,
                offset(1),
                latency / 1000
            ));
        }
        let mut line = String::new();
        clock_time(hit.time_ns, &mut line);
        append_line!(
            line,
            " {:14.14} {:<6} {letter} {bytes:7} {:8} {:7.2} {}",
            printable(&hit.thread_name),
            hit.pid,
            offset(1024),
            latency as f64 / 1e6,
            printable(&name)
        );
        Some(line)
    }
}

impl Tool for Nfsslower {
    fn common(&self) -> &Common {
        &self.common
    }

    fn script(&self) -> Result<Script> {
        if !self.common.explain && !kernel_has(OPERATIONS[0].0) {
            bail!(
                "this kernel has no NFS client loaded; mount an NFS file system, or `modprobe nfs`"
            );
        }
        let command = |(function, _, values): (&str, char, &str)| {
            format!("trace kernel:{function} if $latency >= {}ms print {values}", self.min_ms)
        };
        let mut commands: Vec<String> =
            ["set string-size 255".into()].into_iter().chain(OPERATIONS.map(command)).collect();
        Ok(Script {
            optional: commands.pop().into_iter().collect(),
            commands,
            afterwards: vec!["continue".into()],
            ..Script::default()
        })
    }

    fn follow(self: &Rc<Self>, session: &mut Session, _: &[u64]) -> Result<()> {
        let which = if self.min_ms == 0 {
            String::new()
        } else {
            format!(" that are slower than {} ms", self.min_ms)
        };
        let columns = "TIME     COMM           PID    T BYTES   OFF_KB   LAT(ms) FILENAME";
        let header = if self.csv {
            "ENDTIME_us,TASK,PID,TYPE,BYTES,OFFSET_b,LATENCY_us,FILE\n".into()
        } else {
            format!("Tracing NFS operations{which}... Ctrl-C to quit\n{columns}\n")
        };
        session.output.sink.write(&header);
        let tool = self.clone();
        session.output.format = Format::Custom(Box::new(move |report| {
            if let Report::Hit(hit) = report { tool.line(hit) } else { silence_routine(report) }
        }));
        session.follow_output(WaitLimit::default());
        Ok(())
    }
}
