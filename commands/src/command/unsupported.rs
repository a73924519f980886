//! The commands of other debuggers that nsdb lacks, and what to use instead.

/// Commands of stopping debuggers, each with the nearest thing that nsdb can do.
const IMPOSSIBLE: [(&[&str], &str); 4] = [
    (
        &["step", "s", "next", "n", "stepi", "si", "nexti", "ni", "until", "advance"],
        "stopping the process; `break FILE:LINE` shows the variables at any later line",
    ),
    (
        &["finish", "fin", "stepout"],
        "stopping the process; `trace FUNC` shows what each call returns",
    ),
    (
        &["call", "return", "jump"],
        "changing the process; `trace FUNC` shows the calls that it makes itself",
    ),
    (&["kill", "signal", "interrupt"], "signalling the process; `detach` leaves it running"),
];

/// Commands of gdb that nsdb spells another way.
const ELSEWHERE: [(&str, &str); 9] = [
    ("display", "`break LOC print EXPR` shows a value at each hit"),
    ("commands", "`break LOC print EXPR` shows values at each hit"),
    ("thread", "a hit belongs to one thread; `break LOC if $tid == N` chooses which"),
    ("disassemble", "`x/20i FUNC` shows instructions"),
    ("catch", "`trace syscall:NAME` shows system calls, and `break __cxa_throw` exceptions"),
    ("printf", "`dprintf LOC,\"FORMAT\",EXPR` prints at each hit, and `print` now"),
    ("output", "`print EXPR` shows a value"),
    ("ignore", "`condition N COND` chooses the hits that are reported"),
    ("rbreak", "`break /REGEX/` covers every function that matches"),
];

/// Why nsdb has no command `word`, if it is one of these.
pub(super) fn explanation(word: &str) -> Option<String> {
    if let Some((_, why)) = IMPOSSIBLE.iter().find(|(names, _)| names.contains(&word)) {
        return Some(format!("`{word}` is not possible without {why}"));
    }
    let (_, instead) = ELSEWHERE.iter().find(|(name, _)| *name == word)?;
    Some(format!("nsdb has no `{word}`; {instead}"))
}
