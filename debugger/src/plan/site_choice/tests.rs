//! Sites are chosen in an executable of one function, which is assembled by hand.
#![cfg(target_arch = "x86_64")]

use std::io::Write;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::{FileAddress, UsdtProbe};
use nsdb_ebpf::arch::{Word, register_word};
use nsdb_ebpf::plan::Hook;

use super::{ChosenSite, EMULATED_NS, KERNEL_HOOK_NS, URETPROBE_NS, WordNeeds};
use crate::arch;
use crate::plan::layout::AttachTarget;
use crate::target::{FileSystem, Host, Module, Modules};
use crate::testing::bytes;

/// Where the function is, in memory and in the file.
const CODE: u64 = 0x40_1000;
const CODE_OFFSET: u64 = 0x200;
/// Where some writable bytes are.
const DATA: u64 = 0x60_0000;
const DATA_OFFSET: u64 = 0x300;

// The kernel emulates the first two of these, and single-steps the rest.
const NOP: &[u8] = &[0x90];
const PUSH_FRAME_POINTER: &[u8] = &[0x55];
const RET: &[u8] = &[0xc3];
/// `sub $24, %rsp`
const GROW_STACK: &[u8] = &[0x48, 0x83, 0xec, 0x18];
/// `mov $0, %ebp`
const CLEAR_FRAME_POINTER: &[u8] = &[0xbd, 0, 0, 0, 0];
/// `vzeroupper`, which is never probed because of its encoding.
const UNSAFE: &[u8] = &[0xc5, 0xf8, 0x77];

/// The function's symbol covers `code`; a `nop` that belongs to no function follows it.
fn module(code: &[&[u8]]) -> Rc<Module> {
    let code = code.concat();
    let segment = |flags, offset, address, size| {
        [bytes![u32: 1, flags], bytes![u64: offset, address, address, size, size, 1]].concat()
    };
    let section = |kind, offset, size, link, entry_size| {
        let (place, rest) = (bytes![u64: 0, 0, offset, size], bytes![u64: 1, entry_size]);
        [bytes![u32: 0, kind], place, bytes![u32: link, 0], rest].concat()
    };
    let header = [
        b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec(),
        bytes![u16: libc::ET_EXEC, libc::EM_X86_64, 1, 0],
        bytes![u64: CODE, 64, 0x400],
        bytes![u16: 0, 0, 64, 56, 2, 64, 3, 2],
        segment(libc::PF_R | libc::PF_X, CODE_OFFSET, CODE, code.len() as u64 + 1),
        segment(libc::PF_R | libc::PF_W, DATA_OFFSET, DATA, 8),
    ];
    // A global function in section 1, whose name starts at byte 1 of the names.
    let symbol = [vec![1, 0, 0, 0, 0x12, 0, 1, 0], bytes![u64: CODE, code.len() as u64]];
    let (symbols, names) = (section(2, 0x100, 48, 2, 24), section(3, 0x180, 3, 0, 0));
    let mut image = Vec::new();
    for (offset, part) in [
        (0, header.concat()),
        (0x100 + 24, symbol.concat()),
        (0x180, b"\0f\0".to_vec()),
        (CODE_OFFSET, [&code, NOP].concat()),
        (0x400 + 64, [symbols, names].concat()),
    ] {
        image.resize(offset as usize, 0);
        image.extend(part);
    }
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(&image).unwrap();
    let files = FileSystem::of_host(Arc::new(Host::new(Vec::new(), Arc::new(()))));
    Modules::default().open(file, Path::new("/toy"), &Arc::new(files)).unwrap()
}

fn at(code: &[&[u8]], offset: u64) -> AttachTarget {
    AttachTarget::Code { module: module(code), address: FileAddress(CODE + offset), may_move: true }
}

fn usdt(offset: u64, semaphore: Option<u64>) -> AttachTarget {
    let probe = UsdtProbe {
        provider: "toy".into(),
        name: "tick".into(),
        address: FileAddress(CODE + offset),
        semaphore: semaphore.map(FileAddress),
        operands: String::new(),
    };
    AttachTarget::Usdt { module: module(&[NOP, RET]), probe }
}

fn word(register: Register) -> Word {
    register_word(register.0).unwrap()
}

fn requiring(register: Register) -> WordNeeds {
    WordNeeds { required: [word(register).0].into(), wants_all: false }
}

fn wanting_all() -> WordNeeds {
    WordNeeds { wants_all: true, ..WordNeeds::default() }
}

fn choose(target: &AttachTarget) -> Result<ChosenSite> {
    target.choose_site(&WordNeeds::default(), (true, Default::default()), &|_| true)
}

/// How far into the function the kernel is told to put the probe.
fn offset(site: Result<ChosenSite>) -> u64 {
    match site.unwrap().hook {
        Hook::Uprobe { offset, .. } => offset - CODE_OFFSET,
        other => panic!("{other:?} is no uprobe"),
    }
}

#[track_caller]
fn assert_refused(site: Result<ChosenSite>, reason: &str) {
    let message = site.err().expect("no site is chosen").to_string();
    assert!(message.contains(reason), "{message}");
}

#[test]
fn a_probe_on_an_emulated_instruction_stays_there() {
    let site = choose(&at(&[PUSH_FRAME_POINTER, NOP, RET], 0)).unwrap();
    assert!(matches!(
        site.hook,
        Hook::Uprobe { offset: CODE_OFFSET, semaphore: None, at_return: false, .. }
    ));
    assert_eq!((site.is_emulated, site.cost_ns), (true, EMULATED_NS));
    assert_eq!((site.restored, site.lost), (vec![], vec![]));
}

#[test]
fn a_probe_moves_to_a_cheaper_instruction_and_undoes_what_it_passed() {
    let site = choose(&at(&[GROW_STACK, NOP, RET], 0)).unwrap();
    assert_eq!(site.addresses, Some((FileAddress(CODE), FileAddress(CODE + 4))));
    let (stack, counter) = (word(Register::STACK_POINTER), word(Register::INSTRUCTION_POINTER));
    assert_eq!(site.restored, [(stack, stack, 24), (counter, counter, -4)]);
    assert_eq!(site.lost, [word(Register::FLAGS)]);
    assert_eq!(offset(Ok(site)), 4);
}

#[test]
fn a_probe_does_not_move_for_speed_unless_it_is_asked_to_and_may() {
    let code = [GROW_STACK, NOP, RET];
    let site = at(&code, 0)
        .choose_site(&WordNeeds::default(), (false, Default::default()), &|_| true)
        .unwrap();
    assert_eq!((site.is_emulated, site.cost_ns), (false, arch::single_step_ns()));
    assert_eq!(offset(Ok(site)), 0);
    let pinned =
        AttachTarget::Code { module: module(&code), address: FileAddress(CODE), may_move: false };
    assert_eq!(offset(choose(&pinned)), 0);
}

#[test]
fn a_probe_does_not_move_onto_an_address_that_is_taken() {
    let (target, needs) = (at(&[GROW_STACK, NOP, NOP, RET], 0), WordNeeds::default());
    assert_eq!(
        offset(
            target
                .choose_site(&needs, (true, Default::default()), &|address| address.0 != CODE + 4)
        ),
        5
    );
    assert_eq!(offset(target.choose_site(&needs, (true, Default::default()), &|_| false)), 0);
}

#[test]
fn a_probe_does_not_move_past_the_loss_of_a_register_that_it_reads() {
    let target = at(&[CLEAR_FRAME_POINTER, NOP, RET], 0);
    let chosen = |needs| offset(target.choose_site(&needs, (true, Default::default()), &|_| true));
    assert_eq!(chosen(requiring(Register::FRAME_POINTER)), 0);
    assert_eq!(chosen(wanting_all()), 0);
    assert_eq!(chosen(requiring(Register::STACK_POINTER)), 5);
}

#[test]
fn the_flags_hold_a_probe_back_only_if_they_are_required() {
    let target = at(&[GROW_STACK, NOP, RET], 0);
    let chosen = |needs| offset(target.choose_site(&needs, (true, Default::default()), &|_| true));
    assert_eq!(chosen(wanting_all()), 4);
    assert_eq!(chosen(requiring(Register::FLAGS)), 0);
}

#[test]
fn a_probe_leaves_an_unsafe_instruction_even_if_it_may_not_move_for_speed() {
    let target = at(&[UNSAFE, RET], 0);
    assert_eq!(
        offset(target.choose_site(&WordNeeds::default(), (false, Default::default()), &|_| true)),
        3
    );
}

#[test]
fn a_probe_that_has_to_move_gives_up_a_wanted_register_but_not_a_required_one() {
    // `vmovd %xmm0, %ebp`
    let target = at(&[&[0xc5, 0xf9, 0x7e, 0xc5], RET], 0);
    let site = target.choose_site(&wanting_all(), (true, Default::default()), &|_| true).unwrap();
    assert_eq!(site.lost, [word(Register::FRAME_POINTER)]);
    let site = target.choose_site(
        &requiring(Register::FRAME_POINTER),
        (true, Default::default()),
        &|_| true,
    );
    assert_refused(site, "no site nearby still has these values");
}

#[test]
fn the_middle_of_an_instruction_is_refused() {
    assert_refused(choose(&at(&[GROW_STACK, RET], 1)), "it is inside `sub");
}

#[test]
fn a_uretprobe_is_at_the_very_entry_or_nowhere() {
    let returning =
        |code| AttachTarget::Uretprobe { module: module(code), entry: FileAddress(CODE) };
    let site = choose(&returning(&[NOP, RET])).unwrap();
    assert!(matches!(site.hook, Hook::Uprobe { offset: CODE_OFFSET, at_return: true, .. }));
    assert_eq!(site.cost_ns, URETPROBE_NS);
    assert_eq!(offset(choose(&returning(&[GROW_STACK, NOP, RET]))), 0);
    assert_refused(choose(&returning(&[UNSAFE, RET])), "cannot be probed safely");
}

#[test]
fn a_usdt_semaphore_is_named_by_its_offset_in_the_file() {
    let hook = choose(&usdt(0, Some(DATA + 2))).unwrap().hook;
    let Hook::Uprobe { offset, semaphore, at_return, .. } = hook else { panic!("{hook:?}") };
    assert_eq!((offset, semaphore, at_return), (CODE_OFFSET, Some(DATA_OFFSET + 2), false));
}

#[test]
fn a_usdt_probe_needs_no_function_around_it() {
    assert_eq!(offset(choose(&usdt(2, None))), 2);
}

#[test]
fn a_usdt_note_that_points_at_the_wrong_bytes_is_refused() {
    assert_refused(choose(&usdt(1, None)), "there is no `nop`");
    assert_refused(choose(&usdt(0, Some(CODE))), "not a writable counter");
    assert_refused(choose(&usdt(0, Some(DATA + 1))), "not a writable counter");
    assert_refused(choose(&usdt(0, Some(DATA + 8))), "not in the file");
}

#[test]
fn a_watchpoint_costs_a_debug_exception_and_a_kernel_hook_does_not() {
    let cost = |hook| choose(&AttachTarget::Hook(hook)).unwrap().cost_ns;
    assert_eq!(cost(Hook::Watchpoint { address: DATA, size: 8 }), arch::single_step_ns());
    assert_eq!(cost(Hook::Tracepoint { id: 1 }), KERNEL_HOOK_NS);
}
