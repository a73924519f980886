//! A hit opened for browsing: its frames, and the values in each.

use std::cell::OnceCell;
use std::rc::Rc;

use nsdb_commands::Action;
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::{FileAddress, LocationExpr};
use nsdb_ebpf::arch::{Word, register_word};
use nsdb_ebpf::plan::{Builtin, Expr};
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use super::Hit;
use super::hit::HitView;
use super::unwind::{Activation, unwind};
use crate::model::{FrameLabel, HitReport};
use crate::operand::Operand;
use crate::plan::{Local, LocationLowerer, ProgramGlobals, Registers, Rescope, Scope, StackSource};
use crate::target::{Space, Target, kernel};

/// Callers whose call sites are followed to find what a register held at entry.
const MAX_ENTRY_CHAIN: usize = 4;
/// How far out a probe can reach for a caller's variables.
const MAX_RESCOPE_DEPTH: usize = 24;

/// A hit that is opened for browsing, with its stack unwound.
pub struct Inspection {
    pub(crate) report: HitReport,
    /// Innermost first, and never empty.
    pub(crate) frames: Vec<StackFrame>,
    /// Why the outer frames are missing, if they are.
    pub(crate) cut: Option<String>,
    pub(crate) has_stack: bool,
    pub(crate) machine: Box<dyn Machine>,
    /// Absent for a hit from a recording.
    pub(crate) hit: Option<Rc<Hit>>,
    /// The process, if this is a suspended goroutine and no hit.
    pub(crate) suspended_in: Option<Rc<Space>>,
}

pub struct StackFrame {
    pub label: FrameLabel,
    pub scope: Rc<Scope>,
    /// In the frame of a returning call, where its parameters are.
    pub entry_scope: Option<Rc<Scope>>,
    /// How a later hit reaches this frame, if it is a caller's and can be reached.
    pub rescope: Option<Rescope>,
}

/// A hit's machine, which also knows the entry registers that the caller's call site describes.
struct Inspected {
    hit: Rc<Hit>,
    entry: Option<Box<Inspected>>,
    is_entry: bool,
    passed: OnceCell<Vec<(Word, u64)>>,
}

impl Inspected {
    fn view(&self) -> Outcome<HitView<'_>> {
        if self.is_entry { HitView::at_entry(&self.hit) } else { HitView::at_report(&self.hit) }
            .ok_or(Fault::NotCaptured)
    }
}

impl Machine for Inspected {
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        self.view()?.read_some(address, buffer)
    }

    fn word(&self, word: Word) -> Outcome<u64> {
        self.view()?.word(word)
    }

    fn entry_word(&self, word: Word) -> Outcome<u64> {
        let passed =
            || self.passed.get()?.iter().find(|(own, _)| *own == word).map(|(_, value)| *value);
        self.entry
            .as_ref()
            .map_or(Err(Fault::NotCaptured), |entry| entry.word(word))
            .or_else(|fault| passed().ok_or(fault))
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        self.view()?.builtin(builtin)
    }

    fn module_bias(&self, module: u32) -> Outcome<u64> {
        self.view()?.module_bias(module)
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Ok(self.hit.record().thread_name())
    }

    fn at_entry(&self) -> Option<&dyn Machine> {
        self.entry.as_deref().map(|entry| entry as &dyn Machine)
    }
}

/// What the caller of `stack[0]` passed for `wanted`, as its call site describes it.
fn passed_value(stack: &[Activation], wanted: &LocationExpr, chain: usize) -> Expr {
    let find = || {
        let ([callee, caller, ..], true) = (stack, chain < MAX_ENTRY_CHAIN) else { return None };
        let function = callee.code.as_ref()?.1.positions.last()?.0.function.as_ref()?;
        let (module, frames) = caller.code.as_ref()?;
        let position = &frames.positions.first()?.0;
        let expr =
            position.call_site_value(FileAddress(position.address.0 + 1), function, wanted)?;
        let entry_value = |expr: &LocationExpr| passed_value(&stack[1..], expr, chain + 1);
        let (bias, cfa) = (Expr::ModuleBias(module.number), Some(caller.row().cfa));
        Some(
            LocationLowerer {
                binary: module.binary(),
                bias,
                registers: &caller.registers,
                cfa,
                entry_value: &entry_value,
            }
            .expr(&expr),
        )
    };
    find().unwrap_or_else(|| Expr::fail("optimized out"))
}

/// The scope of one of the functions in `stack[0]`, whose registers are `registers`.
pub(super) fn scope_in(
    stack: &[Activation],
    inline_depth: usize,
    registers: &Registers,
    globals: &ProgramGlobals,
    is_concrete: bool,
) -> Scope {
    let base = |globals: ProgramGlobals| Scope {
        registers: registers.clone(),
        description: "in this frame".into(),
        ..Scope::of_globals(Rc::new(globals))
    };
    let Some((module, (position, variables))) = stack[0]
        .code
        .as_ref()
        .and_then(|(module, frames)| Some((module, frames.positions.get(inline_depth)?)))
    else {
        return base(globals.clone());
    };
    let bias = Expr::ModuleBias(module.number);
    let mut scope = base(globals.seen_from(module, bias.clone(), Some(position)));
    let entry_value = |expr: &LocationExpr| {
        if is_concrete { passed_value(stack, expr, 0) } else { Expr::fail("optimized out") }
    };
    let lowerer = LocationLowerer {
        binary: module.binary(),
        bias,
        registers,
        cfa: Some(stack[0].row().cfa),
        entry_value: &entry_value,
    };
    scope.locals = variables
        .get_or_init(|| position.variables())
        .iter()
        .map(|variable| lowerer.local(variable))
        .map(|local| Local { operand: globals.checked(module, local.operand), ..local })
        .collect();
    if let Some(function) = &position.function {
        scope.description = format!("in {}", function.name);
        scope.set_special("func", Operand::literal(function.name.as_bytes()));
    }
    scope
}

/// With the same return addresses on the stack, the same rules lead to the same caller's frame.
fn rescope(
    stack: &Rc<[Activation]>,
    depth: usize,
    inline_depth: usize,
    globals: &ProgramGlobals,
) -> Option<Rescope> {
    let (stack, globals) = (stack.clone(), globals.clone());
    let any_module = stack[0].code.as_ref().filter(|_| depth <= MAX_RESCOPE_DEPTH)?.0.clone();
    Some(Rc::new(move |site: &Scope| {
        let mut registers = site.registers.clone();
        let mut is_same = Expr::Const(1);
        for (index, activation) in stack[..=depth].iter().enumerate() {
            is_same = is_same
                .and(registers.get(Register::INSTRUCTION_POINTER).equals(activation.address));
            if index < depth {
                registers = activation.step(&registers, &any_module);
            }
        }
        (scope_in(&stack[depth..], inline_depth, &registers, &globals, false), is_same)
    }))
}

impl Inspection {
    pub(crate) fn of(hit: Rc<Hit>, target: &Target) -> Option<Inspection> {
        let (report, (origin, site)) = (hit.report()?, hit.site()?);
        let inspected = |is_entry, entry| Inspected {
            hit: hit.clone(),
            entry,
            is_entry,
            passed: OnceCell::new(),
        };
        let machine = inspected(
            false,
            hit.record().captured_at_entry().map(|_| inspected(true, None).into()),
        );
        let globals = ProgramGlobals::new(target.modules());
        let is_watch = hit.spec.action == Action::Watch;
        let (stack, cut) = unwind(
            &site.stack.registers(),
            origin.module.clone().zip(site.frames.clone()),
            is_watch,
            &machine,
            &hit.space,
        );
        let stack: Rc<[Activation]> =
            if site.has_stack { stack.into() } else { stack.into_iter().take(1).collect() };

        let passed = |register: Register| {
            let value = Interpreter::new(&machine)
                .evaluate(&passed_value(&stack, &LocationExpr::EntryRegister(register), 0))
                .ok()?;
            Some((register_word(register.0)?, value))
        };
        let uses_entry =
            |local: &Local| local.operand.place.any(&|part| matches!(part, Expr::EntryWord(_)));
        let passed = if site.scope.locals.iter().any(uses_entry) {
            Register::general().filter_map(passed).collect()
        } else {
            Vec::new()
        };
        machine.passed.get_or_init(|| passed);

        let mut frames = Vec::new();
        if let StackSource::Kernel = site.stack {
            let scope = Rc::new(Scope {
                locals: Vec::new(),
                specials: Vec::new(),
                ..Scope::clone(&site.scope)
            });
            let labels = kernel::stack_labels(&hit.record().captured().kernel_stack());
            frames.extend(labels.into_iter().map(|label| StackFrame {
                label,
                scope: scope.clone(),
                entry_scope: None,
                rescope: None,
            }));
        }
        for (depth, activation) in stack.iter().enumerate() {
            for (inline_depth, label) in activation.labels(&hit.space).into_iter().enumerate() {
                let scope =
                    scope_in(&stack[depth..], inline_depth, &activation.registers, &globals, true)
                        .into();
                let can_reach =
                    matches!(site.stack, StackSource::User { .. }) && !site.is_return && !is_watch;
                frames.push(StackFrame {
                    label,
                    scope,
                    entry_scope: None,
                    rescope: can_reach
                        .then(|| rescope(&stack, depth, inline_depth, &globals))
                        .flatten(),
                });
            }
        }
        // The probe's own frame has the probe's own scope: USDT arguments, the result, and so on.
        let is_own = |frame: &StackFrame| {
            is_watch || site.frames.is_some() || frame.label.function == origin.function
        };
        if site.has_returned || !frames.first().is_some_and(is_own) {
            let label = FrameLabel {
                function: origin.function.clone(),
                source: report.source.clone(),
                ..FrameLabel::unknown(0)
            };
            frames.insert(
                0,
                StackFrame { label, scope: site.scope.clone(), entry_scope: None, rescope: None },
            );
        }
        if !is_watch {
            (frames[0].scope, frames[0].entry_scope, frames[0].rescope) =
                (site.scope.clone(), site.entry_scope.clone(), None);
        }
        let has_stack = site.has_stack;
        Some(Inspection {
            report,
            frames,
            cut: cut.filter(|_| has_stack),
            has_stack,
            machine: Box::new(machine),
            hit: Some(hit),
            suspended_in: None,
        })
    }

    pub(crate) fn space(&self) -> Option<&Rc<Space>> {
        self.hit.as_ref().map(|hit| &hit.space).or(self.suspended_in.as_ref())
    }

    /// What the hit reported.
    pub fn report(&self) -> &HitReport {
        &self.report
    }

    /// Whether the hit copied its stack. If not, it has only its own frame.
    pub fn has_stack(&self) -> bool {
        self.has_stack
    }

    /// Why the outer frames of its stack are missing, if they are.
    pub fn cut(&self) -> Option<&str> {
        self.cut.as_deref()
    }
}
