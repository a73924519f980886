//! One mapped ELF file: its segments, sections and identity.

mod dynamic;
mod symbols;

use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;

use object::read::elf::{ElfFile64, FileHeader, NoteIterator, ProgramHeader};
use object::{LittleEndian, Object, ObjectSection, elf};

pub use dynamic::Dynamic;
pub(crate) use dynamic::Relocations;
pub(crate) use symbols::Symbols;
pub use symbols::{Symbol, SymbolKind};

use crate::arch::{Text, linking};
use crate::{Error, FileAddress, FileOffset, Result, leak};

const LE: LittleEndian = LittleEndian;
/// No real section shrinks this much; a header that claims it would only exhaust memory.
const MAX_COMPRESSION_RATIO: u64 = 2000;

pub struct Elf {
    data: &'static [u8],
    file: ElfFile64<'static, LittleEndian>,
    segments: Vec<Segment>,
}

struct Segment {
    address: u64,
    offset: u64,
    file_size: u64,
    memory_size: u64,
    executable: bool,
    writable: bool,
}

impl Elf {
    pub fn open(file: &File) -> Result<Elf> {
        if !file.metadata()?.is_file() || file.metadata()?.len() == 0 {
            return Err(Error::NotElf);
        }
        // SAFETY: the map is read-only and every access is bounds-checked. Linkers and package
        // managers replace files rather than rewrite them, so the bytes do not change under us.
        let map = unsafe { memmap2::Mmap::map(file)? };
        Self::parse(leak(map))
    }

    pub fn parse(data: &'static [u8]) -> Result<Elf> {
        if let Some(line) = data.strip_prefix(b"#!") {
            let interpreter = line.split(|byte| *byte == b'\n').next().unwrap_or_default();
            let interpreter = String::from_utf8_lossy(&interpreter[..interpreter.len().min(200)]);
            return Err(Error::Script(interpreter.trim().to_string()));
        }
        match data {
            [0x7f, b'E', b'L', b'F', 1, ..] => {
                return Err(Error::Unsupported("a 32-bit file".into()));
            }
            [0x7f, b'E', b'L', b'F', _, 2, ..] => {
                return Err(Error::Unsupported("big-endian".into()));
            }
            [0x7f, b'E', b'L', b'F', ..] => {}
            _ => return Err(Error::NotElf),
        }
        let file = ElfFile64::<LittleEndian>::parse(data)?;
        if file.elf_header().e_machine(LE) != linking::MACHINE {
            return Err(Error::Unsupported(format!("built for {:?}", file.architecture())));
        }
        let loadable = file.elf_program_headers().iter().filter(|h| h.p_type(LE) == elf::PT_LOAD);
        let segments = loadable
            .map(|header| Segment {
                address: header.p_vaddr(LE),
                offset: header.p_offset(LE),
                file_size: header.p_filesz(LE),
                memory_size: header.p_memsz(LE),
                executable: header.p_flags(LE).contains(elf::PF_X),
                writable: header.p_flags(LE).contains(elf::PF_W),
            })
            .collect();
        Ok(Elf { data, file, segments })
    }

    /// Fails for ELF files that no process runs.
    pub(crate) fn require_loadable(&self) -> Result<()> {
        match self.file.elf_header().e_type(LE) {
            elf::ET_EXEC | elf::ET_DYN => Ok(()),
            elf::ET_CORE => Err(Error::Unsupported("a core dump".into())),
            _ => Err(Error::Unsupported("an object file that is not linked".into())),
        }
    }

    pub fn is_position_independent(&self) -> bool {
        self.file.elf_header().e_type(LE) == elf::ET_DYN
    }

    pub fn entry(&self) -> FileAddress {
        FileAddress(self.file.entry())
    }

    pub fn build_id(&self) -> Option<&'static [u8]> {
        self.file.build_id().ok().flatten().filter(|id| id.len() > 1)
    }

    pub(crate) fn checksum(&self) -> u32 {
        crc32fast::hash(self.data)
    }

    pub(crate) fn debug_link(&self) -> Option<(&'static [u8], u32)> {
        self.file.gnu_debuglink().ok().flatten()
    }

    /// The path and build-id of the file that `dwz` moved shared entries to.
    pub(crate) fn alternate_link(&self) -> Option<(&'static [u8], &'static [u8])> {
        self.file.gnu_debugaltlink().ok().flatten()
    }

    pub fn has_dwarf(&self) -> bool {
        self.file.section_by_name(".debug_info").is_some_and(|s| s.file_range().is_some())
    }

    /// A section's bytes, decompressed; empty when it is absent.
    pub(crate) fn section(&self, name: &str) -> Result<&'static [u8]> {
        let Some(section) = self.file.section_by_name(name) else { return Ok(&[]) };
        let compressed = section.compressed_data()?;
        if compressed.uncompressed_size / MAX_COMPRESSION_RATIO > compressed.data.len() as u64 {
            return Err(Error::Corrupt(format!("{name} claims an impossible size")));
        }
        Ok(match compressed.decompress()? {
            Cow::Borrowed(bytes) => bytes,
            Cow::Owned(bytes) => bytes.leak(),
        })
    }

    pub(crate) fn section_address(&self, name: &str) -> Option<u64> {
        self.file.section_by_name(name).map(|section| section.address())
    }

    pub fn section_name_at(&self, address: FileAddress) -> Option<&'static str> {
        let holds = |start: u64, size| start != 0 && address.0.wrapping_sub(start) < size;
        let mut sections = self.file.sections().filter(|s| holds(s.address(), s.size()));
        sections.find_map(|section| section.name().ok().filter(|name| *name != ".tbss"))
    }

    fn segment_at(&self, address: FileAddress) -> Option<&Segment> {
        self.segments.iter().find(|s| address.0.wrapping_sub(s.address) < s.memory_size)
    }

    pub fn is_code(&self, address: FileAddress) -> bool {
        self.segment_at(address).is_some_and(|segment| segment.executable)
    }

    pub fn contains(&self, address: FileAddress) -> bool {
        self.segment_at(address).is_some()
    }

    /// The addresses that the loadable segments span.
    pub fn extent(&self) -> Range<u64> {
        let start = self.segments.iter().map(|s| s.address).min().unwrap_or(0);
        start
            ..self
                .segments
                .iter()
                .map(|s| s.address.saturating_add(s.memory_size))
                .max()
                .unwrap_or(0)
    }

    pub fn offset_of(&self, address: FileAddress) -> Option<FileOffset> {
        let segment = self.segment_at(address)?;
        let within = address.0.wrapping_sub(segment.address);
        (within < segment.file_size).then(|| FileOffset(segment.offset.wrapping_add(within)))
    }

    /// The load bias, given that an executable mapping at `start` shows the file's `offsets`.
    pub fn bias_of_code_mapping(&self, start: u64, offsets: Range<u64>) -> Option<u64> {
        let overlaps = |s: &&Segment| {
            s.executable
                && s.offset < offsets.end
                && offsets.start < s.offset.saturating_add(s.file_size)
        };
        let segment = self.segments.iter().find(overlaps)?;
        let file_start = start.wrapping_sub(offsets.start);
        Some(file_start.wrapping_add(segment.offset).wrapping_sub(segment.address))
    }

    /// The file's bytes from `address` to the end of its segment.
    pub fn bytes_at(&self, address: FileAddress) -> Option<&'static [u8]> {
        let segment = self.segment_at(address)?;
        let end = segment.offset.checked_add(segment.file_size)?.min(self.data.len() as u64);
        self.data.get(self.offset_of(address)?.0 as usize..end as usize)
    }

    /// As `bytes_at`, where the process cannot change them.
    pub fn constant_bytes_at(&self, address: FileAddress) -> Option<&'static [u8]> {
        self.segment_at(address).filter(|segment| !segment.writable)?;
        self.bytes_at(address).filter(|bytes| !bytes.is_empty())
    }

    /// Whether the file's page that holds `address` is part of several writable segments, as lld
    /// and mold lay files out.
    pub fn is_mapped_writable_twice(&self, address: FileAddress, page_size: u64) -> bool {
        let Some(FileOffset(offset)) = self.offset_of(address) else { return false };
        let covers = |segment: &&Segment| {
            let end = segment.offset.saturating_add(segment.file_size);
            (segment.offset / page_size..end.div_ceil(page_size)).contains(&(offset / page_size))
        };
        self.segments.iter().filter(|segment| segment.writable).filter(covers).count() > 1
    }

    pub(crate) fn code_segments(&self) -> impl Iterator<Item = (u64, &'static [u8])> {
        let code = self.segments.iter().filter(|segment| segment.executable);
        code.filter_map(|s| Some((s.address, self.bytes_at(FileAddress(s.address))?)))
    }

    fn header(
        &self,
        kind: elf::ProgramType,
    ) -> Option<&'static elf::ProgramHeader64<LittleEndian>> {
        self.file.elf_program_headers().iter().find(|header| header.p_type(LE) == kind)
    }

    /// Found through the program headers, which outlive stripping.
    pub(crate) fn eh_frame_header(&self) -> Option<FileAddress> {
        self.header(elf::PT_GNU_EH_FRAME).map(|header| FileAddress(header.p_vaddr(LE)))
    }

    /// Where an executable's thread-local block starts, from the thread pointer.
    pub(crate) fn static_tls_offset(&self) -> Option<i64> {
        let header = self.header(elf::PT_TLS)?;
        linking::static_tls_offset(header.p_vaddr(LE), header.p_memsz(LE), header.p_align(LE))
    }

    /// The descriptions of the notes of one owner and type in a section.
    pub(crate) fn notes(&self, section: &str, owner: &[u8], kind: u32) -> Vec<&'static [u8]> {
        let bytes = self.section(section).unwrap_or_default();
        let notes = NoteIterator::<elf::FileHeader64<LittleEndian>>::new(LE, 4, bytes);
        let notes = notes.into_iter().flatten().map_while(|note| note.ok());
        let wanted = notes.filter(|note| note.name() == owner && note.n_type(LE).0 == kind);
        wanted.map(|note| note.desc()).collect()
    }

    pub fn interpreter(&self) -> Option<String> {
        let path = self.header(elf::PT_INTERP)?.interpreter(LE, self.data).ok()??;
        Some(String::from_utf8_lossy(path).into_owned())
    }
}

impl Text for Elf {
    fn bytes_from(&self, address: u64) -> &'static [u8] {
        self.bytes_at(FileAddress(address)).unwrap_or_default()
    }
}
