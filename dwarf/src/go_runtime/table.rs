//! The runtime's table of functions, `.gopclntab`: names, lines, inlined calls and frame sizes.

use std::ops::Range;

use super::image::{u32_at, u64_at, varint};
use crate::SourceLine;

/// The first release whose records say at which line a function starts.
const WITH_START_LINES: u32 = 20;
const MAX_INLINE_DEPTH: usize = 256;

// The words of the header, after its magic number.
const COUNT: usize = 1;
const NAMES: usize = 4;
const UNITS: usize = 5;
const FILES: usize = 6;
const VALUES: usize = 7;
const FUNCTIONS: usize = 8;

// The offsets in a function's record.
const NAME: usize = 4;
const ARGUMENT_BYTES: usize = 8;
const FRAME_SIZES: usize = 16;
const FILE_NUMBERS: usize = 20;
const LINES: usize = 24;
const VALUE_TABLE_COUNT: usize = 28;
const UNIT: usize = 32;
const START_LINE: usize = 36;

const INLINE_INDEX_TABLE: usize = 2;
const INLINE_TREE: usize = 3;
const ARGUMENT_INFO: usize = 5;

const IS_TOP_FRAME: u8 = 1;
const WRITES_STACK_POINTER: u8 = 2;
const IS_ASSEMBLY: u8 = 4;

pub(crate) struct Table {
    has_start_lines: bool,
    text: u64,
    /// Where each function starts and where its record is, and then where the last one ends.
    rows: &'static [[u8; 8]],
    records: &'static [u8],
    names: &'static [u8],
    units: &'static [u8],
    files: &'static [u8],
    values: &'static [u8],
    function_data: &'static [u8],
}

/// An out-of-line function.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    table: &'static Table,
    bytes: &'static [u8],
    pub entry: u64,
    /// Where the next function starts.
    limit: u64,
}

/// A function's own code, or that of one call which was inlined into it.
#[derive(Clone, Copy)]
pub(crate) struct Instance {
    pub record: Record,
    pub inlined: Option<u32>,
}

fn text_at(bytes: &'static [u8], offset: u32) -> Option<&'static str> {
    std::ffi::CStr::from_bytes_until_nul(bytes.get(offset as usize..)?).ok()?.to_str().ok()
}

/// Decodes a table of values by address, each step of which is a change of value and a length.
pub(super) fn runs(mut steps: &[u8], entry: u64) -> impl Iterator<Item = (Range<u64>, i32)> {
    let (mut address, mut value) = (entry, -1i32);
    std::iter::from_fn(move || {
        let change = varint(&mut steps).filter(|change| *change != 0 || address == entry)?;
        value = value.wrapping_add((change >> 1) as i32 ^ -((change & 1) as i32));
        let start = address;
        address = address.checked_add(varint(&mut steps).filter(|length| *length > 0)?.into())?;
        Some((start..address, value))
    })
}

fn value_at(mut runs: impl Iterator<Item = (Range<u64>, i32)>, address: u64) -> Option<u32> {
    runs.find(|(range, _)| range.contains(&address))?.1.try_into().ok()
}

impl Table {
    /// How far from its header the names are, if `bytes` begin with this release's header.
    pub(super) fn names_offset(bytes: &[u8], release: u32) -> Option<u64> {
        let magic = if release < WITH_START_LINES { 0xffff_fff0 } else { 0xffff_fff1 };
        u64_at(bytes, NAMES * 8).filter(|_| u32_at(bytes, 0) == Some(magic))
    }

    pub(super) fn new(
        bytes: &'static [u8],
        release: u32,
        text: u64,
        function_data: &'static [u8],
    ) -> Option<Table> {
        let word = |index: usize| usize::try_from(u64_at(bytes, index * 8)?).ok();
        let records = bytes.get(word(FUNCTIONS)?..)?;
        Some(Table {
            has_start_lines: release >= WITH_START_LINES,
            text: Some(text).filter(|text| *text < 1 << 62)?,
            rows: records.as_chunks().0.get(..word(COUNT)?.checked_add(1)?)?,
            records,
            names: bytes.get(word(NAMES)?..)?,
            units: bytes.get(word(UNITS)?..word(FILES)?)?,
            files: bytes.get(word(FILES)?..word(VALUES)?)?,
            values: bytes.get(word(VALUES)?..)?,
            function_data,
        })
    }

    fn start(&self, row: &[u8; 8]) -> u64 {
        self.text + u64::from(u32_at(row, 0).unwrap_or(0))
    }

    pub fn count(&self) -> usize {
        self.rows.len() - 1
    }

    pub fn record(&'static self, index: usize) -> Option<Record> {
        let [row, next] = self.rows.get(index..)?.first_chunk()?;
        let bytes = self.records.get(u32_at(row, 4)? as usize..)?;
        let record = Record { table: self, bytes, entry: self.start(row), limit: self.start(next) };
        // An external linker's C functions may be listed, with nothing known of them.
        Some(record).filter(|record| record.word(FRAME_SIZES) != 0)
    }

    pub fn records(&'static self) -> impl Iterator<Item = Record> {
        (0..self.count()).filter_map(|index| self.record(index))
    }

    pub fn record_at(&'static self, address: u64) -> Option<Record> {
        let after = self.rows.partition_point(|row| self.start(row) <= address);
        self.record(after.checked_sub(1)?).filter(|record| address < record.end())
    }

    /// Every source file that has code.
    pub fn files(&self) -> impl Iterator<Item = &'static str> {
        let paths = self.files.split(|byte| *byte == 0).filter(|path| !path.is_empty());
        paths.filter_map(|path| std::str::from_utf8(path).ok())
    }
}

impl Record {
    fn word(&self, offset: usize) -> u32 {
        u32_at(self.bytes, offset).unwrap_or(0)
    }

    /// The record's fixed part ends with its flags and the number of its data.
    fn fixed_size(&self) -> usize {
        if self.table.has_start_lines { 44 } else { 40 }
    }

    fn has_flag(&self, flag: u8) -> bool {
        self.bytes.get(self.fixed_size() - 3).is_some_and(|flags| flags & flag != 0)
    }

    fn runs(&self, offset: usize) -> impl Iterator<Item = (Range<u64>, i32)> + use<> {
        let start = Some(self.word(offset) as usize).filter(|start| *start != 0);
        let steps = start.and_then(|start| self.table.values.get(start..)).unwrap_or_default();
        let limit = self.limit;
        runs(steps, self.entry).take_while(move |(range, _)| range.end <= limit)
    }

    fn data(&self, index: usize) -> Option<&'static [u8]> {
        let count = *self.bytes.get(self.fixed_size() - 1)?;
        let at = self.fixed_size() + (self.word(VALUE_TABLE_COUNT) as usize + index) * 4;
        let offset = u32_at(self.bytes, at).filter(|at| *at != u32::MAX && index < count.into())?;
        self.table.function_data.get(offset as usize..)
    }

    pub fn name(&self) -> &'static str {
        text_at(self.table.names, self.word(NAME)).unwrap_or("??")
    }

    /// Where its code ends, without the padding.
    pub fn end(&self) -> u64 {
        self.frame_sizes().last().map_or(self.entry, |(range, _)| range.end)
    }

    /// The room that callers make for its arguments.
    pub fn argument_bytes(&self) -> u64 {
        self.word(ARGUMENT_BYTES).into()
    }

    /// The size of each scalar in its parameters, if a traceback would show them all.
    pub fn argument_sizes(&self) -> Option<Vec<u8>> {
        const END: u8 = 0xff;
        const BRACES: [u8; 2] = [0xfe, 0xfd];
        const FIRST_MARK: u8 = 0xf0;
        let (mut bytes, mut sizes) = (self.data(ARGUMENT_INFO)?.iter().take(256), Vec::new());
        loop {
            match *bytes.next()? {
                END => return Some(sizes),
                mark if BRACES.contains(&mark) => {}
                FIRST_MARK.. => return None,
                _offset => sizes.push(*bytes.next()?),
            }
        }
    }

    pub fn is_assembly(&self) -> bool {
        self.has_flag(IS_ASSEMBLY)
    }

    /// Whether the compiler made it, to pass a call on.
    pub fn is_wrapper(&self) -> bool {
        self.line_at(self.entry).is_some_and(|line| &*line.file == "<autogenerated>")
    }

    /// Whether nothing called it, or it may have switched to another stack by `address`.
    pub fn ends_stack_at(&self, address: u64) -> bool {
        self.has_flag(IS_TOP_FRAME) || (self.has_flag(WRITES_STACK_POINTER) && address > self.entry)
    }

    /// How far the stack pointer is below the return address.
    pub fn frame_sizes(&self) -> impl Iterator<Item = (Range<u64>, i32)> + use<> {
        self.runs(FRAME_SIZES)
    }

    pub fn frame_size_at(&self, address: u64) -> Option<u32> {
        value_at(self.frame_sizes(), address)
    }

    fn file(&self, number: u32) -> Option<&'static str> {
        let index = self.word(UNIT) as usize + number as usize;
        text_at(self.table.files, u32_at(self.table.units, index * 4)?)
    }

    pub fn line_at(&self, address: u64) -> Option<SourceLine> {
        let file = self.file(value_at(self.runs(FILE_NUMBERS), address)?)?;
        Some(SourceLine { file: file.into(), line: value_at(self.runs(LINES), address)? })
    }

    /// The stretches of code from the files that `is_wanted`, each with its line.
    pub fn lines_of(&self, is_wanted: &dyn Fn(&str) -> bool) -> Vec<(Range<u64>, u32)> {
        let is_in_file = |number: i32| self.file(number as u32).is_some_and(is_wanted);
        let files = self.runs(FILE_NUMBERS).filter(|(_, number)| is_in_file(*number));
        let files: Vec<Range<u64>> = files.map(|(range, _)| range).collect();
        let mut found = Vec::new();
        for (range, line) in self.runs(LINES).take_while(|_| !files.is_empty()) {
            let first = files.partition_point(|file| file.end <= range.start);
            let shared = files[first..].iter().take_while(|file| file.start < range.end);
            let clipped = |file: &Range<u64>| file.start.max(range.start)..file.end.min(range.end);
            found.extend(shared.map(|file| (clipped(file), line as u32)));
        }
        found
    }

    /// The stretches of its code, each with the innermost inlined call that it belongs to.
    pub fn inline_runs(&self) -> impl Iterator<Item = (Range<u64>, i32)> + use<> {
        let has_table = self.word(VALUE_TABLE_COUNT) as usize > INLINE_INDEX_TABLE;
        self.runs(self.fixed_size() + INLINE_INDEX_TABLE * 4).take_while(move |_| has_table)
    }

    pub fn instance_at(self, address: u64) -> Instance {
        Instance { record: self, inlined: value_at(self.inline_runs(), address) }
    }

    /// The calls that were inlined into it, at any depth. An outer call is numbered first.
    pub fn inlined_calls(self) -> impl Iterator<Item = Instance> {
        let last = self.inline_runs().map(|(_, index)| index).max().unwrap_or(-1);
        let calls = (0..=last).map(move |at| Instance { record: self, inlined: Some(at as u32) });
        calls.take_while(|call| call.call().is_some())
    }
}

/// An entry of a function's tree of inlined calls.
struct InlinedCall {
    name: u32,
    /// The offset of an instruction that has the call's own line.
    site: u32,
    start_line: Option<u32>,
}

impl Instance {
    fn call(&self) -> Option<InlinedCall> {
        let (tree, index) = (self.record.data(INLINE_TREE)?, self.inlined? as usize);
        let (size, name) = if self.record.table.has_start_lines { (16, 4) } else { (20, 12) };
        let entry = tree.get(index * size..)?.get(..size)?;
        let (site, start_line) = (u32_at(entry, name + 4)?, u32_at(entry, name + 8));
        Some(InlinedCall { name: u32_at(entry, name)?, site, start_line })
    }

    pub fn name(&self) -> &'static str {
        match self.inlined {
            Some(_) => self.call().and_then(|call| text_at(self.record.table.names, call.name)),
            None => Some(self.record.name()),
        }
        .unwrap_or("??")
    }

    /// What it was inlined into, and an address that has the line of the call.
    pub fn caller(&self) -> Option<(Instance, u64)> {
        let site = self.record.entry + u64::from(self.call()?.site);
        Some((self.record.instance_at(site), site)).filter(|(own, _)| own.inlined < self.inlined)
    }

    /// Its lowest address.
    pub fn entry(&self) -> Option<u64> {
        let Some(own) = self.inlined else { return Some(self.record.entry) };
        let is_inside = |index: u32| {
            let inner = Instance { inlined: Some(index), ..*self };
            let outward = std::iter::successors(Some(inner), |call| Some(call.caller()?.0));
            let mut outward = outward.take(MAX_INLINE_DEPTH).map_while(|call| call.inlined);
            outward.find(|index| *index <= own) == Some(own)
        };
        let mut runs = self.record.inline_runs();
        Some(runs.find(|(_, index)| u32::try_from(*index).is_ok_and(is_inside))?.0.start)
    }

    /// The line of its own, and not of a call inlined into it, that `address` belongs to.
    pub fn line_at(&self, address: u64) -> Option<SourceLine> {
        let innermost = (self.record.instance_at(address), address);
        let outward = std::iter::successors(Some(innermost), |(call, _)| call.caller());
        let own = outward.take(MAX_INLINE_DEPTH).find(|(call, _)| call.inlined == self.inlined)?;
        self.record.line_at(own.1)
    }

    /// The line of its `func`, or in the oldest releases that of its first instruction.
    pub fn declared_at(&self) -> Option<SourceLine> {
        let first = self.line_at(self.entry()?)?;
        let stated = match self.inlined {
            Some(_) => self.call()?.start_line,
            None => self.record.table.has_start_lines.then(|| self.record.word(START_LINE)),
        };
        Some(SourceLine { line: stated.filter(|line| *line > 0).unwrap_or(first.line), ..first })
    }
}
