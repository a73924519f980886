// Prints the arguments of the next call of a function: `first_hit PID FUNCTION`.
use std::sync::Arc;
use std::time::Duration;

use nsdb_commands::{Command, parse_command};
use nsdb_debugger::{Debugger, Event, model::Value};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, pid, function] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: first_hit PID FUNCTION".into());
    };
    let mut debugger = Debugger::new(Arc::new(()))?;
    debugger.attach(pid)?;
    if let Some(Command::Probe(spec)) = parse_command(&format!("tbreak {function}"), &|_| false)? {
        debugger.add_probe(*spec, Default::default())?;
    }
    while let Some(event) = debugger.wait_event(Duration::from_secs(60)) {
        let Event::Hit(hit) = event else { continue };
        let report = hit.report().ok_or("the hit cannot be read")?;
        for argument in report.values.iter().filter(|named| named.is_argument) {
            match &argument.value {
                Value::Integer(n) => {
                    println!("{}: {} in {} bytes", argument.name, argument.value, n.size)
                }
                other => println!("{}: {other}", argument.name),
            }
        }
        return Ok(());
    }
    Err("no call came".into())
}
