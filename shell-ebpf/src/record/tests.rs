//! Records are built here by number and not from `layout`, so that a moved field is noticed.

use super::*;

const BYTES: u32 = 1;
const UNREADABLE: u32 = 2;
const ENTRY_WORDS: u32 = 3;
const KERNEL_STACK: u32 = 4;
const PRIVATE: u32 = 5;

fn region(kind: u32, address: u64, length: u32, data: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&address.to_le_bytes()[..], &length.to_le_bytes(), &kind.to_le_bytes(), data].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0xee);
    bytes
}

fn memory(address: u64, data: &[u8]) -> Vec<u8> {
    region(BYTES, address, data.len() as u32, data)
}

/// `fields` are the offsets and values of four-byte parts of the header.
fn record(fields: &[(usize, u32)], regions: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = [vec![0; 288], regions.concat()].concat();
    for (offset, value) in [(96, bytes.len() as u32)].iter().chain(fields) {
        bytes[*offset..][..4].copy_from_slice(&value.to_le_bytes());
    }
    bytes
}

fn read(captured: Captured, address: u64) -> Outcome<String> {
    let mut buffer = [0; 16];
    let count = captured.read_some(address, &mut buffer)?;
    Ok(String::from_utf8_lossy(&buffer[..count]).into())
}

#[test]
fn the_header_names_the_hit() {
    let name = u32::from_le_bytes(*b"sh\0x");
    let fields = [(0, 1), (4, 2), (8, 3), (16, 4), (20, 5), (24, name), (48, 6), (52, 7), (152, 8)];
    let bytes = record(&fields, &[]);
    let hit = Record::new(&bytes);
    assert_eq!((hit.tag(), hit.site(), hit.time_ns(), hit.tid(), hit.pid()), (1, 2, 3, 4, 5));
    assert_eq!((hit.thread_name(), hit.cpu(), hit.depth()), (&b"sh"[..], 6, 7));
    assert_eq!(hit.captured().word(Word(3)), 8);
}

#[test]
fn a_builtin_that_was_not_noted_is_absent() {
    let bytes = record(&[(40, 1000), (44, 100), (72, 5), (80, 6), (112, 0x7000)], &[]);
    for (builtin, expected) in [
        (Builtin::Uid, Some(1000)),
        (Builtin::Gid, Some(100)),
        (Builtin::Old, Some(5)),
        (Builtin::New, Some(6)),
        (Builtin::Bias, Some(0)),
        (Builtin::Task, Some(0x7000)),
        (Builtin::ThreadPointer, None),
        (Builtin::Latency, None),
        (Builtin::Cgroup, None),
    ] {
        assert_eq!(Record::new(&bytes).builtin(builtin), expected, "{builtin:?}");
    }
}

#[test]
fn unreadable_memory_differs_from_uncaptured() {
    let regions = [
        memory(0x100, b"hello"),
        region(UNREADABLE, 0x200, 64, b""),
        region(PRIVATE, 0x300, 3, b"own"),
        memory(0x400, b"last"),
    ];
    let bytes = record(&[], &regions);
    for (address, expected) in [
        (0x100, Ok("hello")),
        (0x104, Ok("o")),
        (0x105, Err(Fault::NotCaptured)),
        (0x23f, Err(Fault::Unreadable(0x23f))),
        (0x240, Err(Fault::NotCaptured)),
        (0x300, Err(Fault::NotCaptured)),
        (0x400, Ok("last")),
    ] {
        assert_eq!(read(Record::new(&bytes).captured(), address), expected.map(String::from));
    }
}

#[test]
fn the_first_reading_of_an_address_counts() {
    let bytes = record(&[], &[memory(0x102, b"AB"), memory(0x100, b"uvwxyz")]);
    for (address, expected) in [(0x100, "uv"), (0x102, "AB"), (0x104, "yz")] {
        assert_eq!(read(Record::new(&bytes).captured(), address), Ok(expected.into()));
    }
}

#[test]
fn a_call_keeps_its_entry_apart_from_its_return() {
    let regions = [
        region(ENTRY_WORDS, 0, 8, &9u64.to_le_bytes()),
        memory(0x100, b"old"),
        memory(0x100, b"new"),
    ];
    let bytes = record(&[(8, 1500), (64, 1000), (100, 288 + 48)], &regions);
    let call = Record::new(&bytes);
    let entry = call.captured_at_entry().unwrap();
    assert_eq!((entry.word(Word(0)), read(entry, 0x100)), (9, Ok("old".into())));
    assert_eq!(read(call.captured(), 0x100), Ok("new".into()));
    assert_eq!(call.builtin(Builtin::Latency), Some(500));
    assert!(Record::new(&record(&[], &regions[1..])).captured_at_entry().is_none());
}

#[test]
fn a_kernel_stack_is_not_memory() {
    let frames = [0x11u64, 0x22, 0].map(u64::to_le_bytes).concat();
    let bytes = record(&[], &[region(KERNEL_STACK, 0, 24, &frames)]);
    let captured = Record::new(&bytes).captured();
    assert_eq!((captured.kernel_stack(), captured.ranges().count()), (vec![0x11, 0x22], 0));
}

#[test]
fn a_damaged_record_has_no_memory() {
    let whole = record(&[], &[memory(0x100, b"8 bytes.")]);
    let overlong = record(&[], &[region(BYTES, 0x100, u32::MAX, b"short")]);
    for bytes in (0..whole.len()).map(|length| &whole[..length]).chain([&overlong[..]]) {
        assert_eq!(read(Record::new(bytes).captured(), 0x100), Err(Fault::NotCaptured));
    }
}
