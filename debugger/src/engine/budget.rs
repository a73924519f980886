//! Keeping probes within the overhead limit: what each has cost beyond its allowance so far.

use std::time::Duration;

/// A probe may spend the allowance of this long at once.
const BURST: Duration = Duration::from_millis(500);
/// All probes together get this many times the limit of one.
const TOTAL_FACTOR: f64 = 1.5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// In nanoseconds.
    debt: f64,
    /// The cost and the time since there was last no debt.
    cost: f64,
    elapsed: Duration,
    is_exhausted: bool,
}

impl Budget {
    pub fn spend(&mut self, cost_ns: u64) {
        self.debt += cost_ns as f64;
        self.cost += cost_ns as f64;
    }

    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    pub fn is_paid(&self) -> bool {
        self.debt <= 0.0
    }

    /// The share of a core, in percent, at which the debt was run up.
    pub fn percent(&self) -> f64 {
        100.0 * self.cost / self.elapsed.as_nanos().max(1) as f64
    }
}

/// Gives each probe its allowance for the time that has passed. Where the total is not enough for
/// all, the cheap ones get what they need, and the others share the rest.
pub fn allow(budgets: &mut [&mut Budget], limit_percent: f64, elapsed: Duration) {
    let allowance = |time: Duration| time.as_nanos() as f64 * limit_percent / 100.0;
    let mut total = TOTAL_FACTOR * allowance(elapsed);
    budgets.sort_by(|a, b| a.debt.total_cmp(&b.debt));
    let count = budgets.len();
    for (budget, waiting) in budgets.iter_mut().zip((1..=count).rev()) {
        let paid = budget.debt.min(allowance(elapsed)).min(total / waiting as f64);
        (budget.debt, total) = (budget.debt - paid, total - paid);
        budget.elapsed += elapsed;
    }
    let debtors = budgets.iter().filter(|budget| !budget.is_paid()).count();
    let burst = allowance(BURST) * (TOTAL_FACTOR / debtors as f64).min(1.0);
    for budget in budgets {
        budget.is_exhausted = budget.debt > burst;
        if budget.is_paid() {
            **budget = Budget::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);

    /// Runs probes that cost these shares of a core for a minute, lifting each when its budget is
    /// exhausted and until it is paid. Gives the share that each has really cost, and its lifts.
    fn simulate(shares: &[f64], limit: f64) -> Vec<(f64, u32)> {
        let mut budgets = vec![Budget::default(); shares.len()];
        let mut outcomes = vec![(0.0, 0, false); shares.len()];
        for _ in 0..6000 {
            for ((budget, share), (cost, _, is_lifted)) in
                budgets.iter_mut().zip(shares).zip(&mut outcomes)
            {
                if !*is_lifted {
                    budget.spend((share / 100.0 * TICK.as_nanos() as f64) as u64);
                    *cost += share / 6000.0;
                }
            }
            allow(&mut budgets.iter_mut().collect::<Vec<_>>(), limit, TICK);
            for (budget, (_, lifts, is_lifted)) in budgets.iter().zip(&mut outcomes) {
                *lifts += u32::from(budget.is_exhausted() && !*is_lifted);
                *is_lifted = budget.is_exhausted() || (*is_lifted && !budget.is_paid());
            }
        }
        outcomes.into_iter().map(|(cost, lifts, _)| (cost, lifts)).collect()
    }

    #[test]
    fn a_probe_under_the_limit_is_never_lifted() {
        assert_eq!(simulate(&[9.9], 10.0)[0].1, 0);
        assert_eq!(simulate(&[7.0, 7.0], 10.0).iter().map(|own| own.1).sum::<u32>(), 0);
    }

    #[test]
    fn a_probe_over_the_limit_costs_the_limit() {
        for (share, limit) in [(12.0, 10.0), (100.0, 10.0), (3200.0, 10.0), (100.0, 1.0)] {
            let (cost, lifts) = simulate(&[share], limit)[0];
            assert!(lifts > 0 && (0.9 * limit..1.1 * limit).contains(&cost), "{share}: {cost}");
        }
    }

    #[test]
    fn many_dear_probes_share_the_limit_and_spare_a_cheap_one() {
        let outcomes = simulate(&[100.0, 0.5, 60.0, 30.0, 100.0, 9.0], 10.0);
        assert!(outcomes.iter().map(|own| own.0).sum::<f64>() < 16.0, "{outcomes:?}");
        assert_eq!(outcomes[1].1, 0);
    }

    #[test]
    fn the_reported_share_is_that_of_the_time_in_debt() {
        let mut budget = Budget::default();
        allow(&mut [&mut budget], 10.0, Duration::from_secs(9));
        budget.spend(80_000_000);
        allow(&mut [&mut budget], 10.0, Duration::from_millis(100));
        assert!(budget.is_exhausted());
        assert_eq!(budget.percent().round(), 80.0);
    }
}
