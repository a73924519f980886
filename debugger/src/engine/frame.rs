//! One frame of an opened hit, and the values in it.

use nsdb_commands::{Diagnostic, Expr as Syntax};
use nsdb_dwarf::Role;
use nsdb_dwarf::arch::Register;
use nsdb_ebpf::{Interpreter, Machine};

use super::{Inspection, StackFrame};
use crate::model::{FrameLabel, NamedValue, RegisterValue, Settings, Value};
use crate::plan::{Lowerer, Scope};
use crate::value::{Decoder, Limits, ReadPlan};

/// One frame of an [`Inspection`]. An inlined function has a frame of its own.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    inspection: &'a Inspection,
    number: usize,
}

impl Inspection {
    /// Its frames, innermost first. There is at least one.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = Frame<'_>> {
        (0..self.frames.len()).map(|number| Frame { inspection: self, number })
    }

    /// The frame with this number, or the outermost if there are not so many.
    pub fn frame(&self, number: usize) -> Frame<'_> {
        Frame { inspection: self, number: number.min(self.frames.len() - 1) }
    }
}

impl<'a> Frame<'a> {
    /// The hit that it belongs to.
    pub fn inspection(self) -> &'a Inspection {
        self.inspection
    }

    /// Zero for the innermost.
    pub fn number(self) -> usize {
        self.number
    }

    /// Its function and line.
    pub fn label(self) -> &'a FrameLabel {
        &self.inner().label
    }

    /// Its parameters. At a return they have their values at the call's entry.
    pub fn arguments(self, settings: &Settings) -> Vec<NamedValue> {
        self.variables(true, Limits::of(settings))
    }

    /// Its parameters as a backtrace lists them: no pointer is followed but to a captured string.
    pub fn brief_arguments(self, settings: &Settings) -> Vec<NamedValue> {
        let mut arguments = self.variables(true, Limits { depth: 0, ..Limits::of(settings) });
        arguments.iter_mut().for_each(|argument| argument.value.drop_uncaptured_target());
        arguments
    }

    /// Its other variables, from the innermost block outward.
    pub fn locals(self, settings: &Settings) -> Vec<NamedValue> {
        self.variables(false, Limits::of(settings))
    }

    /// What a person can do, if its variables are not known for want of debug information.
    pub fn advice(self) -> Option<String> {
        self.inner().scope.globals.advice()
    }

    /// Every register that a probe can read.
    pub fn registers(self) -> Vec<RegisterValue> {
        Register::readable().map(|register| self.value_of(register)).collect()
    }

    /// The register with this name, or the one that it is a part of.
    pub fn register(self, name: &str) -> Option<RegisterValue> {
        Register::named(name).map(|(register, ..)| self.value_of(register))
    }

    fn value_of(self, register: Register) -> RegisterValue {
        let formula = self.inner().scope.registers.get(register);
        let value = Interpreter::new(&*self.inspection.machine).evaluate(&formula).ok();
        let symbol = value.and_then(|value| self.inspection.space()?.symbol_name(value));
        RegisterValue { name: register.to_string(), value, symbol }
    }

    pub(crate) fn inner(self) -> &'a StackFrame {
        &self.inspection.frames[self.number]
    }

    pub(crate) fn decode(self, machine: &dyn Machine, read_plan: &ReadPlan) -> Value {
        Decoder::new(machine, &|address| self.inspection.space()?.symbol_name(address))
            .decode(read_plan)
    }

    /// The scope that holds its variables, and the machine that they are read from.
    pub(crate) fn variable_source(self) -> (&'a Scope, &'a dyn Machine) {
        match (&self.inner().entry_scope, self.inspection.machine.at_entry()) {
            (Some(scope), Some(machine)) => (scope, machine),
            _ => (&self.inner().scope, &*self.inspection.machine),
        }
    }

    fn variables(self, is_argument: bool, limits: Limits) -> Vec<NamedValue> {
        let (scope, machine) = self.variable_source();
        let lowerer = Lowerer::new(scope);
        let wanted =
            scope.locals.iter().filter(|local| (local.role == Role::Parameter) == is_argument);
        wanted
            .map(|local| NamedValue {
                name: local.name.clone(),
                value: self.decode(machine, &lowerer.fit_variable(local, limits).read_plan),
                is_argument,
            })
            .collect()
    }

    /// Gives `work` the lowerer for an expression in this frame, and the machine that goes with it.
    pub(crate) fn lowering<T>(
        self,
        expr: &Syntax,
        work: impl FnOnce(&mut Lowerer, &dyn Machine) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        let (frame, machine) = (self.inner(), &*self.inspection.machine);
        match &frame.entry_scope {
            Some(entry) if Lowerer::belongs_to_entry(expr, entry) => {
                work(&mut Lowerer::new(entry), self.variable_source().1)
            }
            Some(entry) => {
                work(&mut Lowerer::at_return(&frame.scope, Lowerer::new(entry)), machine)
            }
            None => work(&mut Lowerer::new(&frame.scope), machine),
        }
    }
}
