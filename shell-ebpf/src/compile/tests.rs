//! The shape of compiled programs. The guest tests put them before the verifier.

use super::*;
use crate::Error;
use crate::arch::Word;
use crate::ir::*;

fn listing(statements: Vec<Stmt>) -> Result<Vec<String>> {
    let hook = Hook::Tracepoint { id: 1 };
    let plan = Plan {
        sites: vec![Site { hook, file_address: 0, body: 0, group: 0, label: 0, cost_ns: 0 }],
        bodies: vec![Handler { statements, ..Handler::default() }],
        sink: Sink::Events { nesting: false },
        once: false,
        capture_limit: 4096,
        unwind_table: None,
    };
    let (programs, _) = compile(&plan, &Host::new(2, || None), Identity { tag: 1, generation: 1 })?;
    Ok(programs[0].program.to_string().lines().map(|line| line.trim().to_owned()).collect())
}

fn repeat(times: u64, body: Vec<Stmt>) -> Stmt {
    Stmt::Loop { times: times.into(), limit: 4, index: Var(0), body }
}

/// How many calls of `bpf_loop` there are, and how many of them a branch on the word that is always
/// zero leads straight to, with a count that comes from memory.
fn loops_and_anchored(lines: &[String]) -> (usize, usize) {
    let is_anchored = |branch: &&String| {
        let target = format!("{}:", branch.rsplit(' ').next().unwrap());
        let after = lines.iter().skip_while(|line| **line != target).skip(1);
        let straight: Vec<&str> =
            after.map(String::as_str).take_while(|line| !line.starts_with(['j', 'L'])).collect();
        straight.contains(&"load r1, u32[r7-56]") && straight.contains(&"call Loop")
    };
    let starts = (0..lines.len()).filter(|at| lines[*at] == "load r1, u64[r7-64]");
    let branches =
        starts.flat_map(|at| lines[at + 1..].iter().take_while(|line| line.starts_with("jeq")));
    (lines.iter().filter(|line| *line == "call Loop").count(), branches.filter(is_anchored).count())
}

#[test]
fn every_loop_is_reachable_whatever_the_plan_says() {
    let never = Expr::Word(Word(0)).mask(7).equals(8);
    for (statements, loops) in [
        (vec![], 0),
        (vec![repeat(0, vec![])], 1),
        (vec![Stmt::when(never, vec![repeat(4, vec![]), repeat(4, vec![])])], 2),
        (vec![repeat(0, vec![repeat(0, vec![]), repeat(1, vec![repeat(0, vec![])])])], 4),
        (vec![Var(0).set(Expr::fail("gone")), repeat(4, vec![])], 0),
        (vec![repeat(4, vec![Stmt::Break, repeat(4, vec![])])], 1),
    ] {
        assert_eq!(loops_and_anchored(&listing(statements).unwrap()), (loops, loops));
    }
}

#[test]
fn what_the_kernel_has_no_room_for_is_refused_first() {
    let nested = |depth| (0..depth).fold(Vec::new(), |inner, _| vec![repeat(2, inner)]);
    let capture = |limit| vec![Stmt::Capture { address: 0.into(), length: 8.into(), limit }];
    for (statements, fits) in [
        (nested(7), true),
        (nested(8), false),
        (vec![repeat(2, vec![]); 250], true),
        (vec![repeat(2, vec![]); 256], false),
        (capture(1 << 20), true),
        (capture(4 << 20), false),
        (vec![Var(5000).set(0)], false),
    ] {
        match listing(statements) {
            Ok(_) => assert!(fits),
            Err(error) => assert!(!fits && matches!(error, Error::TooLarge(_)), "{error}"),
        }
    }
}
