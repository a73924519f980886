use super::*;
use crate::testing::hex;

struct Bytes(&'static [u8]);

impl Text for Bytes {
    fn bytes_from(&self, address: u64) -> &'static [u8] {
        self.0.get(address as usize..).unwrap_or_default()
    }
}

/// The canonical frame address before each instruction, with `*` while rbp is saved.
fn rules(code: &str) -> String {
    let bytes = hex(code);
    let rule = |(_, state): (_, FrameState)| {
        let cfa = match (state.above_frame, state.above_stack) {
            (Some(offset), _) => format!("bp+{offset}"),
            (_, Some(offset)) => format!("sp+{offset}"),
            _ => "?".into(),
        };
        match state.callers_frame {
            CallersFrame::InRegister => cfa,
            CallersFrame::Saved(_) => cfa + "*",
            CallersFrame::Lost => "?".into(),
        }
    };
    let states = frame_states(&Bytes(bytes), 0..bytes.len() as u64);
    states.into_iter().map(rule).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_frame_pointer_is_used_only_while_it_is_set_up() {
    // push %rbp; mov %rsp, %rbp; and $-64, %rsp; leave; ret
    assert_eq!(rules("55 48 89 e5 48 83 e4 c0 c9 c3"), "sp+8 sp+16* bp+16* bp+16* sp+8");
}

#[test]
fn the_stack_pointer_is_followed_on_each_path() {
    // test %edi, %edi; je the ret; push %rbx; sub $16, %rsp; add $16, %rsp; pop %rbx; ret
    let code = "85 ff 74 0a 53 48 83 ec 10 48 83 c4 10 5b c3";
    assert_eq!(rules(code), "sp+8 sp+8 sp+8 sp+16 sp+32 sp+16 sp+8");
}

#[test]
fn the_cases_of_a_switch_have_the_frame_of_its_jump() {
    // push %rbx; jmp *%rax; pop %rbx; ret
    assert_eq!(rules("53 ff e0 5b c3"), "sp+8 sp+16 sp+16 sp+8");
}

#[test]
fn code_that_is_not_called_has_no_rules() {
    // mov $15, %eax; syscall
    assert_eq!(rules("b8 0f 00 00 00 0f 05"), "");
    // pop %rdi; call *%rax; ret
    assert_eq!(rules("5f ff d0 c3"), "");
}
