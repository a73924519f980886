//! How much memory a plan's hits can need.

use crate::aggregate::key_size;
use crate::ir::{Expr, Handler, Key, Node, Plan, Role, Sink, Stmt};
use crate::layout::{self, scratch};
use crate::{Error, Result};

const MAX_RECORD: u64 = 2 << 20;
const MAX_CAPTURE_AT_ENTRY: u64 = 16 * 1024;
const MAX_KEY_SIZE: u32 = 8192;
const POOL_BYTES: u32 = 4 << 20;
/// The variables that the compiler adds for bucketing and unwinding.
const INTERNAL_VARIABLES: u32 = 32;
const SCRATCH_REACH: u32 = i16::MAX as u32;

pub(crate) struct Sizes {
    /// The last offset in the record at which a region may start.
    pub last_region: u32,
    pub last_entry_region: u32,
    /// The most that a record can grow to.
    pub record: u32,
    /// The most that it can be at the end of a call's entry.
    pub call: u32,
    pub key: u32,
    /// Offsets from the record, downward.
    pub key_offset: i16,
    pub biases_offset: i16,
    pub variables_offset: i16,
    pub temporaries_offset: i16,
    /// The plan's own variables are numbered below this.
    pub first_internal_variable: u32,
    /// All the scratch memory below the record.
    pub below: u32,
    /// How many hits can be in progress at once; a power of two.
    pub slots: u32,
}

#[derive(Default)]
struct Usage {
    total: u64,
    largest: u64,
    variables: u32,
    depth: u32,
}

/// How many intermediate results an expression can hold while it evaluates another.
fn depth(expr: &Expr) -> u32 {
    let mut operators = 0;
    expr.visit(&mut |node| {
        operators += u32::from(
            matches!(node, Node::Expr(Expr::Binary(_, _, right)) if right.constant().is_none()),
        )
    });
    operators
}

impl Usage {
    fn add(&mut self, node: Node) {
        let region = match node {
            Node::Expr(Expr::Load { .. }) => 8,
            Node::Stmt(Stmt::Capture { limit, .. }) => *limit,
            Node::Stmt(Stmt::CaptureKernelStack) => layout::MAX_KERNEL_FRAMES * 8,
            Node::Stmt(Stmt::ReadText { limit, start, length, .. }) => {
                self.variables = self.variables.max(start.0.max(length.0) + 1);
                (limit + 1).max(layout::THREAD_NAME_SIZE as u32)
            }
            Node::Stmt(Stmt::Let(var, _)) => return self.variables = self.variables.max(var.0 + 1),
            Node::Stmt(Stmt::Loop { limit, index, body, .. }) => {
                // The first round is counted as the visit goes on into the body.
                let mut round = Usage::default();
                body.iter().for_each(|statement| statement.visit(&mut |node| round.add(node)));
                self.total = self
                    .total
                    .saturating_add(round.total.saturating_mul(limit.saturating_sub(1).into()));
                return self.variables = self.variables.max(index.0 + 1);
            }
            Node::Expr(expr @ Expr::Binary(..)) => return self.depth = self.depth.max(depth(expr)),
            _ => return,
        };
        let size = u64::from(region).next_multiple_of(8) + layout::REGION_DATA as u64;
        self.total = self.total.saturating_add(size);
        self.largest = self.largest.max(size);
    }

    fn of(handler: &Handler, key_size: u32) -> Usage {
        let mut usage = Usage::default();
        handler.visit(&mut |node| usage.add(node));
        if handler.keys.iter().any(|key| matches!(key, Key::Text(_))) {
            usage.total = usage.total.saturating_add(key_size as u64 * 2);
            usage.largest = usage.largest.max(key_size as u64 + 32);
        }
        usage
    }
}

impl Sizes {
    pub fn of(plan: &Plan, cpus: u32) -> Result<Sizes> {
        let key = if let Sink::Aggregate(layout) = &plan.sink { key_size(layout) } else { 0 };
        if key > MAX_KEY_SIZE {
            return Err(Error::TooLarge("its keys take over 8 KiB; lower `string-size`"));
        }
        let (mut at_entry, mut later, mut saved) = (Usage::default(), Usage::default(), 0);
        for handler in plan.bodies.iter().flat_map(Handler::with_chained) {
            let own = Usage::of(handler, key);
            let most = if let Role::Enter { saved: values, .. } = &handler.role {
                saved = saved.max(values.len() as u64);
                &mut at_entry
            } else {
                &mut later
            };
            most.total = most.total.max(own.total);
            most.largest = most.largest.max(own.largest);
            later.variables = later.variables.max(own.variables);
            later.depth = later.depth.max(own.depth);
        }
        let fixed = (layout::SAVED_REGION + layout::REGION_DATA) as u64
            + saved * layout::SAVED_SLOT_SIZE as u64;
        let last_entry_region = fixed + at_entry.total.min(MAX_CAPTURE_AT_ENTRY);
        let call = last_entry_region + at_entry.largest;
        let last_region = call + later.total.min(plan.capture_limit.into());
        let record = last_region + later.largest.max(32);

        let modules = plan.unwind_table.as_ref().map_or(0, |table| table.bias_words());
        let key_end = scratch::FIXED_END.unsigned_abs() as u32 + key;
        let biases_end = key_end + modules * 8;
        let variables_end = biases_end + (later.variables + INTERNAL_VARIABLES) * 8;
        let below = (variables_end + (later.depth + INTERNAL_VARIABLES) * 8).next_multiple_of(64);
        if below > SCRATCH_REACH || fixed > SCRATCH_REACH.into() || record > MAX_RECORD {
            return Err(Error::TooLarge("it needs more working memory than a hit can have"));
        }
        let record = (record as u32).next_multiple_of(64);
        let downward = |end: u32| -(end as i16);
        Ok(Sizes {
            last_region: last_region as u32,
            last_entry_region: last_entry_region as u32,
            record,
            call: call as u32,
            key,
            key_offset: downward(key_end),
            biases_offset: downward(biases_end),
            variables_offset: downward(variables_end),
            temporaries_offset: downward(below),
            first_internal_variable: later.variables,
            below,
            slots: (POOL_BYTES / (below + record)).clamp(16, 256).max(2 * cpus).next_power_of_two(),
        })
    }
}
