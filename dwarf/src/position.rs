//! A point in the program: an address, seen from one of the functions that it is in.

use gimli::{AttributeValue, constants as dw};

use crate::arch::{Recovery, Register};
use crate::info::{Die, Evaluator, Producer};
use crate::languages::rust;
use crate::types::Language;
use crate::{
    Binary, Error, FileAddress, Function, Location, LocationExpr, Result, SourceLine, Storage,
};

const MAX_BLOCK_DEPTH: usize = 64;

#[derive(Clone)]
pub struct Position {
    pub binary: &'static Binary,
    pub address: FileAddress,
    pub function: Option<Function>,
    pub source: Option<SourceLine>,
    pub moment: Moment,
}

/// How far the program has got, which decides what the variables mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The function has just been entered, and has no frame yet.
    Entry,
    /// The line is about to begin.
    LineStart,
    /// Somewhere in the line, such as in a call that it makes.
    Within,
}

impl Position {
    /// The same address as seen by the function that this one was inlined into.
    pub fn inlined_into(&self) -> Option<Position> {
        let mut inner = self.function.clone()?;
        while inner.is_reinlined_part() {
            inner = inner.inlined_into()?.0;
        }
        let (function, source) = inner.inlined_into()?;
        let is_entry = function.entry == self.address && !function.is_inlined;
        let moment = if is_entry { Moment::Entry } else { Moment::Within };
        Some(Position { function: Some(function), source, moment, ..*self })
    }

    /// This position and those of the functions that it is inlined into, innermost first.
    pub fn with_outer_frames(&self) -> Vec<Position> {
        std::iter::successors(Some(self.clone()), Position::inlined_into).take(256).collect()
    }

    pub fn language(&self) -> Language {
        self.function.as_ref().and_then(Function::language).unwrap_or(Language::C)
    }

    /// The first instruction of the out-of-line function around this position.
    pub fn outer_entry(&self) -> Option<FileAddress> {
        self.binary.code_at(self.address).ok().map(|code| FileAddress(code.entry))
    }

    /// How the registers at the function's entry are still found here, if they plainly are.
    pub fn entry_recovery(&self) -> Option<Recovery> {
        self.binary.code_at(self.address).ok()?.recovery_since_entry(self.address.0)
    }

    /// The function's own scope and the blocks around this position, outermost first.
    pub(crate) fn blocks(&self, function: &Die) -> Vec<Die> {
        let mut blocks = vec![function.clone()];
        let mut next = 0;
        while let Some(block) = blocks.get(next).filter(|_| next < MAX_BLOCK_DEPTH) {
            let has_no_code =
                |die: &Die| die.own(dw::DW_AT_low_pc).or(die.own(dw::DW_AT_ranges)).is_none();
            let is_open = |die: &Die| {
                die.tag() == dw::DW_TAG_lexical_block
                    && (has_no_code(die) || die.covers(self.address.0))
            };
            blocks.extend(block.children().into_iter().filter(is_open));
            next += 1;
        }
        blocks
    }

    /// Whether the function loops back to this address, so that one call passes it many times.
    pub fn is_loop_head(&self) -> bool {
        self.binary.code_at(self.address).is_ok_and(|code| code.is_loop_head(self.address.0))
    }
}

/// Whether the operation gives an address in the function's frame.
fn addresses_frame(operation: gimli::DwOp) -> bool {
    let base = Register(operation.0.wrapping_sub(dw::DW_OP_breg0.0).into());
    operation == dw::DW_OP_fbreg || base == Register::STACK_POINTER || base.is_callee_saved()
}

/// The inlined calls made directly by a function, in whatever blocks.
pub(crate) fn inlined_calls(scope: &Die) -> Vec<Die> {
    let mut calls = Vec::new();
    let mut pending = scope.children();
    while let Some(child) = pending.pop() {
        match child.tag() {
            dw::DW_TAG_inlined_subroutine => calls.push(child),
            dw::DW_TAG_lexical_block => pending.extend(child.children()),
            _ => {}
        }
    }
    calls
}

impl Binary {
    /// The innermost function at `address`, and its line.
    pub fn position_at(&'static self, address: FileAddress) -> Position {
        let inner =
            |scope: &Die| inlined_calls(scope).into_iter().find(|call| call.covers(address.0));
        let innermost = std::iter::successors(self.subprogram_at(address), inner).last();
        let go = self.undescribed_go_at(address);
        let function = (innermost.and_then(Function::from_die))
            .or_else(|| Function::from_go(go.filter(|own| own.inlined.is_some())?))
            .or_else(|| self.function_at(address));
        let source = self.info().and_then(|info| info.line_at(address));
        let source = source.or_else(|| go?.record.line_at(address.0));
        let is_entry = function.as_ref().is_some_and(|f| f.entry == address && !f.is_inlined);
        Position {
            binary: self,
            address,
            function,
            source,
            moment: if is_entry { Moment::Entry } else { Moment::Within },
        }
    }

    /// The position `offset` bytes into a function.
    pub fn position_in(&'static self, function: &Function, offset: u64) -> Result<Position> {
        let address = FileAddress(function.entry.0.wrapping_add(offset));
        match self.code_at(function.entry)?.contains(address.0) {
            true if offset == 0 => Ok(self.entry_position(function)),
            true => Ok(self.position_at(address)),
            false => Err(Error::Outside(address, function.name.to_string())),
        }
    }

    /// Go runs a function's first instructions again after growing its stack. Other code begins at
    /// `entry` itself.
    pub fn after_go_stack_check(&'static self, entry: FileAddress) -> FileAddress {
        let code = self.is_go().then(|| self.code_at(entry).ok()).flatten();
        code.map_or(entry, |code| FileAddress(code.after_stack_check()))
    }

    /// Where each call of the function passes once, before it has changed anything.
    pub fn entry_position(&'static self, function: &Function) -> Position {
        let address = if function.is_inlined {
            function.entry
        } else {
            self.after_go_stack_check(function.entry)
        };
        let body = self.prologue_end(function).filter(|_| self.is_unoptimized(function));
        let source = self.opening_line(function, body.unwrap_or(function.entry));
        let moment = if function.is_inlined { Moment::LineStart } else { Moment::Entry };
        Position { binary: self, address, function: Some(function.clone()), source, moment }
    }

    /// Where a debugger would stop: unoptimized code has its variables in place only after the
    /// prologue.
    pub fn body_position(&'static self, function: &Function) -> Position {
        let entry = self.entry_position(function);
        let body = self.prologue_end(function).filter(|_| self.is_unoptimized(function));
        let body =
            body.map(|address| Position { address, moment: Moment::LineStart, ..entry.clone() });
        body.filter(|body| !body.is_loop_head()).unwrap_or(entry)
    }

    /// The line of the function's first statement, if that is at `address`, or else of its head.
    fn opening_line(&self, function: &Function, address: FileAddress) -> Option<SourceLine> {
        if let Some(instance) = function.go {
            return instance.line_at(address.0);
        }
        let lines = function.die.as_ref()?.unit.lines();
        let rows = lines
            .rows_in(address.0..address.0.saturating_add(1))
            .iter()
            .filter(|row| row.is_statement);
        let mut own: Vec<SourceLine> = rows.filter_map(|row| lines.source_line(row)).collect();
        let Some(head) = function.declared_at() else { return own.into_iter().next() };
        own.retain(|source| source.file == head.file && source.line >= head.line);
        own.sort();
        own.dedup();
        // Among an inlined copy's rows are its caller's, which may lie anywhere further down.
        let rank = if function.is_inlined { 0 } else { 1 };
        own.get(rank).or(own.first()).cloned().or(Some(head))
    }

    /// Whether the variables live in fixed stack slots, as they do without optimization.
    pub(crate) fn is_unoptimized(&'static self, function: &Function) -> bool {
        let Some(die) = function.die.as_ref().filter(|_| !function.is_inlined) else {
            return false;
        };
        let is_clang = matches!(die.unit.producer, Producer::Clang { major: 11.. });
        let is_in_memory = |variable: &Die, address| {
            let location =
                Evaluator::new(die.unit, address, Ok(LocationExpr::Cfa)).variable(variable);
            matches!(location, Location::Whole(Storage::Memory(_)))
        };
        let in_slot = |variable: &Die| match variable.own(dw::DW_AT_location) {
            Some(AttributeValue::Exprloc(code)) => {
                let first = code.0.slice().first().copied().map(gimli::DwOp);
                variable.tag() == dw::DW_TAG_variable || first.is_some_and(addresses_frame)
            }
            // Clang lists the places of what it reaches through a pointer, even unoptimized.
            Some(_) => {
                is_clang
                    && variable.location_starts().into_iter().all(|at| is_in_memory(variable, at))
            }
            None => variable.tag() == dw::DW_TAG_variable,
        };
        let mut variables = die.children();
        variables.retain(|child| {
            matches!(child.tag(), dw::DW_TAG_variable | dw::DW_TAG_formal_parameter)
        });
        let describes_calls =
            die.own_flag(dw::DW_AT_call_all_calls) || die.own_flag(dw::DW_AT_GNU_all_call_sites);
        let is_plain = || self.code_at(function.entry).is_ok_and(|code| code.has_plain_prologue());
        match die.unit.language {
            Language::Rust => rust::is_unoptimized(die, &variables, variables.iter().all(in_slot)),
            // Only optimized code describes its calls, except that GCC says so of any leaf.
            Language::C | Language::Cpp => {
                variables.iter().all(in_slot)
                    && is_plain()
                    && (!describes_calls || die.unit.producer == Producer::Gcc { optimized: false })
            }
            Language::Go | Language::Assembly => false,
        }
    }

    /// Where the compiler itself says that the prologue ends, as LLVM does.
    pub(crate) fn marked_prologue_end(&self, function: &Function) -> Option<FileAddress> {
        let die = function.die.as_ref()?;
        let rows = die.unit.lines().rows_in(die.ranges().first()?.clone());
        rows.iter().find(|row| row.ends_prologue).map(|row| FileAddress(row.address))
    }

    pub(crate) fn prologue_end(&self, function: &Function) -> Option<FileAddress> {
        let die = function.die.as_ref().filter(|_| !function.is_inlined)?;
        let rows = die.unit.lines().rows_in(die.ranges().first()?.clone());
        // With a stack protector, GCC gives the function's opening line a second row.
        let mut later =
            rows.iter().filter(|row| row.is_statement && row.address > function.entry.0);
        let opening = rows.first().map(|row| (row.line, row.column));
        let first_other = later.clone().find(|row| Some((row.line, row.column)) != opening);
        let guessed = first_other.or(later.next()).map(|row| FileAddress(row.address));
        self.marked_prologue_end(function).or(guessed)
    }
}
