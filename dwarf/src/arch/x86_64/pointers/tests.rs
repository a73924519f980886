use super::*;
use crate::testing::{Bytes, evaluate, hex, memory, register};

const START: u64 = Bytes::START;
const RET: &str = "c3";
const MOV_RBX_RDI: &str = "48 89 fb";
const CALL: &str = "e8 00 10 00 00";

/// `data` follows the function.
fn flow_of(instructions: &[&str], data: &str) -> PointerFlow {
    let code = instructions.join(" ");
    let text = Bytes(hex(&format!("{code} {data}")));
    PointerFlow::new(text.function(hex(&code).len()).into(), &text, &|_| false)
}

fn first_argument(flow: &PointerFlow, offset: u64) -> Option<u64> {
    flow.holder(START + offset, PointerFlow::argument(false)).as_ref().map(evaluate)
}

#[test]
fn a_pointer_outlives_a_call_in_a_saved_register_or_in_the_frame() {
    let (spill, lea_rbx) = ("48 89 7c 24 08", "48 8d 5f 10");
    assert_eq!(first_argument(&flow_of(&[CALL, RET], ""), 5), None);
    assert_eq!(first_argument(&flow_of(&[lea_rbx, CALL, RET], ""), 9), Some(register(3) - 16));
    let spilled = flow_of(&[spill, CALL, RET], "");
    assert_eq!(first_argument(&spilled, 10), Some(memory(register(7) + 8)));
}

#[test]
fn a_slot_is_forgotten_once_it_is_overwritten_or_its_address_is_taken() {
    for change in ["c6 44 24 0c 00", "48 8d 74 24 08"] {
        assert_eq!(first_argument(&flow_of(&["48 89 7c 24 08", change, CALL, RET], ""), 15), None);
    }
}

#[test]
fn a_pointer_that_one_branch_replaces_is_unknown_where_they_meet() {
    let flow = flow_of(&[MOV_RBX_RDI, CALL, "74 02", "31 db", RET], "");
    assert_eq!([10, 12].map(|at| first_argument(&flow, at)), [Some(register(3)), None]);
}

#[test]
fn a_byte_decides_the_way_through_comparisons() {
    let (load, test, je, cmp_3, jb) = ("0f b6 47 28", "85 c0", "74 06", "83 f8 03", "72 02");
    let flow = flow_of(&[load, test, je, cmp_3, jb, RET, RET, RET], "");
    let end = |byte| flow.path_given(START, byte).last().map(|at| at - START);
    assert_eq!([0, 1, 3].map(end), [14, 15, 13].map(Some));
    assert_eq!(flow.accessed(START), Some(PointerFlow::argument(false).plus(0x28)));
}

#[test]
fn a_jump_table_is_followed_up_to_its_first_entry_that_leads_nowhere() {
    let switch = ["0f b6 07", "48 8d 0d 0b 00 00 00", "48 63 04 81", "48 01 c8", "ff e0", RET, RET];
    let flow = flow_of(&switch, "ff ff ff ff fe ff ff ff 00 10 00 00");
    assert_eq!(flow.after(START + 17), [START + 19, START + 20]);
    let end = |byte| flow.path_given(START, byte).last().map(|at| at - START);
    assert_eq!([0, 1, 2].map(end), [20, 19, 17].map(Some));
    assert!(flow.is_complete && !flow_of(&["53", "ff e0"], "").is_complete);
}
