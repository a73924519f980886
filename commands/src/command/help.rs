//! `help`.

use super::Definition;
use crate::Command;
use crate::entry::{Entry, Group};
use crate::parse::map;

pub(super) const HELP: Definition = Definition {
    help: Entry {
        name: "help",
        aliases: &["h"],
        group: Group::Shell,
        usage: "help [COMMAND | locations | expressions]",
        summary: "List the commands, or explain one",
        details: "",
        examples: &["help break"],
    },
    grammar: |line, input| map(line.rest_as_word(input), Command::Help),
};

/// Help on things that are not commands.
pub const TOPICS: [(&str, &str); 2] = [
    (
        "locations",
        "checkout              a function, with every inlined copy and clone\n\
         shop.c:88             a source line\n\
         shop.c:checkout       a function in one source file\n\
         libc:malloc           a function in one module (short name, soname or path)\n\
         checkout+0x12         an offset into a function\n\
         *0x401136             an address\n\
         parse_*  /^parse_/    every function that matches\n\
         usdt:provider:name    a USDT probe, at all its sites\n\
         syscall:openat        a system call\n\
         tracepoint:CAT:NAME   a kernel tracepoint\n\
         kernel:vfs_read       a kernel function\n\
         'Vec<T, A>::push'     a name that holds spaces",
    ),
    (
        "expressions",
        "C's operators, precedence, widths and signedness. `.` and `->` both follow pointers.\n\
         a[i]  *p  &x  p[0]@n  (struct order *)$arg1  sizeof x  PAID  5ms\n\
         path == \"/login\"  startswith(s, \"x\")  contains(s, \"x\")  len(s)\n\
         str(p, n)  buf(p, n)  sym(p)\n\
         $arg1…  $pid  $tid  $comm  $uid  $gid  $cpu  $func  $rip and the other registers\n\
         $retval and $latency make a probe fire at return. Parameters, and what they point to,\n\
         then still mean their values at entry; at_return(*out) reads at the return instead.",
    ),
];
