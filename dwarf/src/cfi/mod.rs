//! Call frame information: how to get from any instruction to the caller's registers.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, EhFrame, EhFrameHdr, FrameDescriptionEntry,
    LittleEndian, RegisterRule, UnwindContext, UnwindSection, UnwindTableRow,
};

use crate::arch::{RETURN_ADDRESS_OFFSET, Register};
use crate::info::Evaluator;
use crate::{Elf, FileAddress, LocationExpr, Operator, Reader, Unavailable};

type Fde = FrameDescriptionEntry<Reader>;

/// How to unwind one frame.
#[derive(Clone, Debug)]
pub struct UnwindRow {
    pub cfa: LocationExpr,
    /// The caller's registers that can be recovered, the return address among them as the
    /// instruction pointer. That one is absent in a thread's outermost frame.
    pub registers: Vec<(Register, LocationExpr)>,
    /// Whether the "caller" was interrupted by a signal, and so made no call.
    pub is_signal_frame: bool,
}

/// An unwinding rule small enough for a table in the kernel. It holds from `start` to the next row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompactRow {
    pub start: FileAddress,
    pub rule: CompactRule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompactRule {
    /// No information covers these addresses.
    Missing,
    /// The rule cannot be put in this form.
    Unsupported,
    Outermost,
    /// The CFA is `offset` from the stack or frame pointer, and the caller's frame pointer, if it
    /// was saved, is `saved_frame_pointer` from the CFA.
    Frame {
        from_frame_pointer: bool,
        offset: i32,
        saved_frame_pointer: Option<i16>,
    },
    /// A realigned stack: the CFA is stored `offset` from the frame pointer.
    Realigned {
        offset: i32,
    },
    /// A lazily bound PLT entry, which pushes one word part-way through.
    Plt,
    Signal,
}

pub(crate) struct CallFrames {
    eh_frame: EhFrame<Reader>,
    header: Option<gimli::ParsedEhFrameHdr<Reader>>,
    bases: BaseAddresses,
    /// The entries that the header's search table does not give, with their section.
    others: OnceLock<Vec<(Fde, Option<DebugFrame<Reader>>)>>,
    debug_frame: Box<dyn Fn() -> &'static [u8] + Send + Sync>,
}

fn entries_of<S: UnwindSection<Reader>>(section: &S, bases: &BaseAddresses) -> Vec<Fde> {
    let entries = section.entries(bases).map_while(Result::ok);
    let parsed = entries.filter_map(|entry| match entry {
        CieOrFde::Fde(partial) => partial.parse(S::cie_from_offset).ok(),
        CieOrFde::Cie(_) => None,
    });
    parsed.filter(|fde| fde.initial_address() > 1).collect()
}

impl CallFrames {
    /// `debug_frame` is called only if `.eh_frame` proves not to be enough.
    pub fn new(elf: &Elf, debug_frame: Box<dyn Fn() -> &'static [u8] + Send + Sync>) -> CallFrames {
        let mut bases = BaseAddresses::default();
        let header = elf.eh_frame_header().and_then(|address| {
            bases = bases.clone().set_eh_frame_hdr(address.0);
            EhFrameHdr::new(elf.bytes_at(address)?, LittleEndian).parse(&bases, 8).ok()
        });
        let (address, bytes) = match (elf.section_address(".eh_frame"), &header) {
            (Some(address), _) => (address, elf.section(".eh_frame").ok()),
            (None, Some(header)) => {
                let address = header.eh_frame_ptr().pointer();
                (address, elf.bytes_at(FileAddress(address)))
            }
            (None, None) => (0, None),
        };
        CallFrames {
            eh_frame: EhFrame::new(bytes.unwrap_or_default(), LittleEndian),
            header: header.filter(|header| header.table().is_some()),
            bases: bases.set_eh_frame(address),
            others: OnceLock::new(),
            debug_frame,
        }
    }

    fn others(&self) -> &[(Fde, Option<DebugFrame<Reader>>)] {
        self.others.get_or_init(|| {
            let debug_frame = DebugFrame::new((self.debug_frame)(), LittleEndian);
            let debug = entries_of(&debug_frame, &self.bases).into_iter();
            let mut all: Vec<_> = debug.map(|fde| (fde, Some(debug_frame))).collect();
            if self.header.is_none() {
                all.extend(
                    entries_of(&self.eh_frame, &self.bases).into_iter().map(|fde| (fde, None)),
                );
            }
            all.sort_by_key(|(fde, _)| fde.initial_address());
            all
        })
    }

    fn entry_at(&self, address: u64) -> Option<(Fde, Option<DebugFrame<Reader>>)> {
        let listed = self.header.as_ref().and_then(|header| {
            header
                .table()?
                .fde_for_address(&self.eh_frame, &self.bases, address, EhFrame::cie_from_offset)
                .ok()
        });
        listed.map(|fde| (fde, None)).or_else(|| {
            let after = self.others().partition_point(|(fde, _)| fde.initial_address() <= address);
            self.others()[..after].last().filter(|(fde, _)| fde.contains(address)).cloned()
        })
    }

    /// The extent of the function or fragment at `address`, and where its LSDA is if it has one.
    pub fn extent(&self, address: FileAddress) -> Option<(Range<u64>, Option<FileAddress>)> {
        let (fde, _) = self.entry_at(address.0)?;
        let lsda = fde.lsda().map(|lsda| FileAddress(lsda.pointer()));
        Some((fde.initial_address()..fde.end_address(), lsda))
    }

    pub fn row(&self, address: FileAddress) -> Option<UnwindRow> {
        fn find<S: UnwindSection<Reader>>(
            section: &S,
            bases: &BaseAddresses,
            fde: &Fde,
            address: u64,
        ) -> Option<UnwindRow> {
            let mut context = UnwindContext::new();
            let row = fde.unwind_info_for_address(section, bases, &mut context, address).ok()?;
            Some(translate(section, fde, row))
        }
        match self.entry_at(address.0)? {
            (fde, Some(section)) => find(&section, &self.bases, &fde, address.0),
            (fde, None) => find(&self.eh_frame, &self.bases, &fde, address.0),
        }
    }

    /// The rules for the whole binary, sorted by address.
    pub fn compact_rows(&self) -> Vec<CompactRow> {
        let mut entries = self.others().to_vec();
        if self.header.is_some() {
            entries
                .extend(entries_of(&self.eh_frame, &self.bases).into_iter().map(|fde| (fde, None)));
            entries.sort_by_key(|(fde, _)| fde.initial_address());
        }
        let mut rows: Vec<CompactRow> = Vec::new();
        let mut context = UnwindContext::new();
        let mut covered = 0;
        for (fde, section) in entries {
            if fde.initial_address() < covered {
                continue;
            }
            covered = fde.end_address();
            rows.pop_if(|last| last.start.0 == fde.initial_address());
            match section {
                Some(section) => compact(&section, &self.bases, &fde, &mut context, &mut rows),
                None => compact(&self.eh_frame, &self.bases, &fde, &mut context, &mut rows),
            }
            rows.push(CompactRow { start: FileAddress(covered), rule: CompactRule::Missing });
        }
        rows.dedup_by_key(|row| row.rule);
        rows
    }
}

fn evaluate<S: UnwindSection<Reader>>(
    section: &S,
    fde: &Fde,
    code: &gimli::UnwindExpression<usize>,
    initial: Option<LocationExpr>,
) -> LocationExpr {
    match code.get(section) {
        Ok(expression) => {
            Evaluator::for_unwinding(fde.cie().encoding()).value(expression.0, initial)
        }
        Err(_) => LocationExpr::Unavailable(Unavailable::Other("malformed call frame information")),
    }
}

fn translate<S: UnwindSection<Reader>>(
    section: &S,
    fde: &Fde,
    row: &UnwindTableRow<usize>,
) -> UnwindRow {
    let cfa = match row.cfa() {
        CfaRule::RegisterAndOffset { register, offset } => {
            LocationExpr::Register(Register(register.0)).offset(*offset)
        }
        CfaRule::Expression(code) => evaluate(section, fde, code, None),
    };
    let recover = |register: Register| {
        let expr = match row.register(gimli::Register(register.0)) {
            None if register == Register::STACK_POINTER => LocationExpr::Cfa,
            None if register.is_callee_saved() => LocationExpr::Register(register),
            Some(RegisterRule::SameValue) => LocationExpr::Register(register),
            Some(RegisterRule::Offset(offset)) => LocationExpr::Cfa.offset(offset).load(8),
            Some(RegisterRule::ValOffset(offset)) => LocationExpr::Cfa.offset(offset),
            Some(RegisterRule::Register(other)) => LocationExpr::Register(Register(other.0)),
            Some(RegisterRule::Expression(code)) => {
                evaluate(section, fde, &code, Some(LocationExpr::Cfa)).load(8)
            }
            Some(RegisterRule::ValExpression(code)) => {
                evaluate(section, fde, &code, Some(LocationExpr::Cfa))
            }
            _ => return None,
        };
        Some((register, expr))
    };
    let registers = Register::general().filter_map(recover).collect();
    UnwindRow { cfa, registers, is_signal_frame: fde.is_signal_trampoline() }
}

fn compact<S: UnwindSection<Reader>>(
    section: &S,
    bases: &BaseAddresses,
    fde: &Fde,
    context: &mut UnwindContext<usize>,
    rows: &mut Vec<CompactRow>,
) {
    let Ok(mut table) = fde.rows(section, bases, context) else { return };
    while let Ok(Some(row)) = table.next_row() {
        if row.start_address() < row.end_address() {
            let rule = compact_rule(section, fde, row).unwrap_or(CompactRule::Unsupported);
            rows.push(CompactRow { start: FileAddress(row.start_address()), rule });
        }
    }
}

fn compact_rule<S: UnwindSection<Reader>>(
    section: &S,
    fde: &Fde,
    row: &UnwindTableRow<usize>,
) -> Option<CompactRule> {
    let rule_of = |register: Register| row.register(gimli::Register(register.0));
    match rule_of(Register::INSTRUCTION_POINTER) {
        _ if fde.is_signal_trampoline() => return Some(CompactRule::Signal),
        None | Some(RegisterRule::Undefined) => return Some(CompactRule::Outermost),
        Some(RegisterRule::Offset(RETURN_ADDRESS_OFFSET)) => {}
        _ => return None,
    }
    match row.cfa() {
        CfaRule::RegisterAndOffset { register, offset } => Some(CompactRule::Frame {
            from_frame_pointer: match Register(register.0) {
                Register::STACK_POINTER => false,
                Register::FRAME_POINTER => true,
                _ => return None,
            },
            offset: (*offset).try_into().ok()?,
            saved_frame_pointer: match rule_of(Register::FRAME_POINTER) {
                None | Some(RegisterRule::SameValue) => None,
                Some(RegisterRule::Offset(offset)) => Some(offset.try_into().ok()?),
                _ => return None,
            },
        }),
        CfaRule::Expression(code) => match evaluate(section, fde, code, None) {
            LocationExpr::Load { address, .. } => match &*address {
                LocationExpr::Binary(Operator::Add, base, offset) => match (&**base, &**offset) {
                    (
                        LocationExpr::Register(Register::FRAME_POINTER),
                        LocationExpr::Const(offset),
                    ) => Some(CompactRule::Realigned { offset: (*offset as i64).try_into().ok()? }),
                    _ => None,
                },
                _ => None,
            },
            cfa => cfa
                .any(&mut |expr| *expr == LocationExpr::Register(Register::INSTRUCTION_POINTER))
                .then_some(CompactRule::Plt),
        },
    }
}
