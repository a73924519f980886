//! Random well-formed plans. A seed gives the same plan on every machine.

mod code;

use std::fs::File;
use std::sync::Arc;

use nsdb_ebpf::arch::{CONTEXT_WORDS, Word};
use nsdb_ebpf::plan::*;
use nsdb_ebpf::{UnwindRule, UnwindTable};

/// How many values each call's entry saves.
const SAVED_VALUES: u32 = 2;

/// What hooks need from the running system.
pub struct Targets {
    pub file: Arc<File>,
    /// The BTF id of a kernel function that takes four arguments and returns a value.
    pub function: u32,
}

pub fn random_plan(seed: u64, targets: &Targets) -> Plan {
    let mut generator = Generator {
        state: seed,
        vars: Vars::default(),
        bound: Vec::new(),
        loops: 0,
        at_return: false,
    };
    generator.plan(targets)
}

struct Generator {
    state: u64,
    vars: Vars,
    /// The variables that have been set where the code being generated runs.
    bound: Vec<Var>,
    /// How many loops are around that code.
    loops: u32,
    at_return: bool,
}

impl Generator {
    /// SplitMix64, whose streams are unrelated even for consecutive seeds.
    fn next(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, bound: u32) -> u32 {
        (self.next() % u64::from(bound)) as u32
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.below(odds) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u32) as usize]
    }

    fn word(&mut self) -> Word {
        Word(self.below(CONTEXT_WORDS as u32) as u8)
    }

    fn plan(&mut self, targets: &Targets) -> Plan {
        let sink = match self.one_in(3) {
            true => Sink::Aggregate(self.layout()),
            false => Sink::Events { nesting: self.one_in(4) },
        };
        let hook = self.hook(targets);
        let mut roles = match self.below(12) {
            0 | 1 => vec![self.enter(&sink), Role::Return],
            2 => vec![Role::SaveEntryRegisters, Role::HitWithEntryRegisters],
            3 => vec![Role::Change(self.expr(2))],
            4 => vec![Role::Hit, Role::Hit],
            _ => vec![Role::Hit],
        };
        match self.below(24) {
            0 => roles.extend([Role::TailCallOut, Role::TailCallIn]),
            1 => roles.push(Role::PublishBias { then_stop: self.one_in(2) }),
            _ => {}
        }
        let mut handlers: Vec<Handler> =
            roles.into_iter().map(|role| self.handler(role, &sink)).collect();
        if matches!(hook, Hook::Uprobe { .. }) && self.one_in(4) {
            handlers[0].restored.push((self.word(), self.word(), self.constant() as i64));
        }
        let site = |handler| Site {
            hook: hook.clone(),
            file_address: 0x1000,
            body: handler,
            group: 0,
            label: handler as u32,
            cost_ns: 900,
        };
        Plan {
            sites: (0..handlers.len()).map(site).collect(),
            bodies: handlers,
            sink,
            once: self.one_in(6),
            capture_limit: self.pick(&[0, 64, 4096, 65536]),
            unwind_table: self.unwind_table(),
        }
    }

    fn hook(&mut self, targets: &Targets) -> Hook {
        let at_return = self.one_in(2);
        match self.below(10) {
            0 => Hook::Kprobe { function: "vfs_read".into(), at_return },
            1 => {
                let words = 4 + u8::from(at_return);
                Hook::Fentry { module: None, btf_id: targets.function, words, at_return }
            }
            2 => Hook::RawTracepoint { name: "sys_enter".into(), words: 2 },
            3 => Hook::Tracepoint { id: 1 },
            4 => Hook::Watchpoint { address: 0x1000, size: 8 },
            _ => Hook::Uprobe { file: targets.file.clone(), offset: 0, semaphore: None, at_return },
        }
    }

    fn layout(&mut self) -> AggregateLayout {
        let key = |this: &mut Self| match this.below(12) {
            0 => KeyKind::UserStack,
            1 => KeyKind::KernelStack,
            2..6 => KeyKind::Text { limit: this.pick(&[0, 1, 15, 64]) },
            _ => KeyKind::Integer,
        };
        let linear = Buckets::Linear { step: self.constant().max(1) };
        AggregateLayout {
            keys: (0..self.below(3)).map(|_| key(self)).collect(),
            buckets: self.pick(&[None, Some(Buckets::PowersOfTwo), Some(linear)]),
        }
    }

    /// Absent, empty, or with a module or two.
    fn unwind_table(&mut self) -> Option<UnwindTable> {
        let modules = self.below(4).checked_sub(1)?;
        let frame =
            UnwindRule::Frame { from_frame_pointer: false, offset: 8, saved_frame_pointer: None };
        let mut table = UnwindTable::default();
        for number in 0..modules {
            table.add_module(number * 3, &[(0x1000, frame), (0x2000, UnwindRule::Missing)]);
        }
        Some(table)
    }

    fn enter(&mut self, sink: &Sink) -> Role {
        let then = self.one_in(4).then(|| Box::new(self.handler(Role::Return, sink)));
        Role::Enter { saved: (0..SAVED_VALUES).map(|_| self.expr(1)).collect(), then }
    }

    fn handler(&mut self, role: Role, sink: &Sink) -> Handler {
        self.at_return = role == Role::Return;
        let has_call = !matches!(role, Role::Hit | Role::Change(_) | Role::PublishBias { .. });
        let mut handler = Handler {
            guard: self.one_in(6).then(|| self.expr(1)),
            role,
            call: has_call.then(|| Call { stack: self.expr(0), frame: self.expr(1) }),
            skips_handovers: has_call && self.one_in(4),
            condition: self.one_in(3).then(|| self.expr(3)),
            statements: self.block(3),
            ..Handler::default()
        };
        if let Sink::Aggregate(layout) = sink {
            handler.keys = layout.keys.iter().map(|kind| self.key(*kind)).collect();
            handler.measure =
                layout.buckets.map(|_| Measure { value: self.expr(1), signed: self.one_in(2) });
        }
        self.at_return = false;
        handler
    }

    fn key(&mut self, kind: KeyKind) -> Key {
        match kind {
            KeyKind::Integer => Key::Integer(self.expr(2)),
            KeyKind::Text { .. } if self.one_in(3) => Key::SavedText(self.expr(1)),
            KeyKind::Text { .. } => Key::Text(self.text(1)),
            KeyKind::UserStack => Key::UserStack {
                instruction: self.expr(0),
                stack: self.expr(0),
                frame: self.expr(1),
            },
            KeyKind::KernelStack => Key::KernelStack,
        }
    }
}
