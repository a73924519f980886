//! `report`.

use std::time::Duration;

use anyhow::{Result, bail};
use nsdb_commands::{Numbered, Schedule};

use super::numbers;
use crate::session::Session;

const SHORTEST_PERIOD: Duration = Duration::from_millis(10);

pub fn report(session: &mut Session, numbers: &[Numbered], schedule: Schedule) -> Result<()> {
    let ids = numbers::aggregates(session, numbers)?;
    let period = match schedule {
        Schedule::Now => return ids.into_iter().try_for_each(|id| session.show_aggregate(id)),
        Schedule::Every(period) if period < SHORTEST_PERIOD => bail!("the shortest period is 10ms"),
        Schedule::Every(period) => Some(period),
        Schedule::Off => None,
    };
    ids.into_iter().for_each(|id| session.schedule.set_period(id, period));
    Ok(())
}
