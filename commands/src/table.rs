//! The command table: the one source of command names, `help`, completion and the manual.

use crate::did_you_mean;

pub struct Entry {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub group: Group,
    pub usage: &'static str,
    pub summary: &'static str,
    pub details: &'static str,
    pub examples: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Probing,
    Hits,
    Aggregates,
    Probes,
    Program,
    Shell,
}

impl Group {
    pub const ALL: [Group; 6] =
        [Self::Probing, Self::Hits, Self::Aggregates, Self::Probes, Self::Program, Self::Shell];

    pub fn title(self) -> &'static str {
        match self {
            Self::Probing => "Setting probes",
            Self::Hits => "Looking at hits",
            Self::Aggregates => "Aggregates",
            Self::Probes => "Managing probes",
            Self::Program => "The program",
            Self::Shell => "The shell",
        }
    }
}

pub const INFO_TOPICS: [&str; 16] = [
    "breakpoints",
    "args",
    "locals",
    "hits",
    "registers",
    "functions",
    "variables",
    "types",
    "probes",
    "threads",
    "goroutines",
    "sharedlibrary",
    "symbol",
    "address",
    "scope",
    "line",
];

pub const SAVE_KINDS: [&str; 4] = ["breakpoints", "transcript", "folded", "flamegraph"];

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

/// The command that `word` names: by name, alias or unique prefix, in any case.
pub fn resolve(word: &str) -> Result<&'static Entry, String> {
    let word = word.to_ascii_lowercase();
    if let Some((_, why)) = IMPOSSIBLE.iter().find(|(names, _)| names.contains(&word.as_str())) {
        return Err(format!("`{word}` is not possible without {why}"));
    }
    if let Some((_, instead)) = ELSEWHERE.iter().find(|(name, _)| *name == word) {
        return Err(format!("nsdb has no `{word}`; {instead}"));
    }
    let find = |name: &str| COMMANDS.iter().find(|e| e.name == name || e.aliases.contains(&name));
    let names: Vec<&str> = COMMANDS.iter().map(|entry| entry.name).collect();
    match find(&word) {
        Some(entry) => Ok(entry),
        None => find(complete_word(&word, &names, "command")?).ok_or(word),
    }
}

/// The one of `choices` that `word` equals or begins; `what` names them in the error.
pub fn complete_word<'c>(word: &str, choices: &[&'c str], what: &str) -> Result<&'c str, String> {
    let word = word.to_ascii_lowercase();
    let begun: Vec<&str> = choices.iter().copied().filter(|c| c.starts_with(&word)).collect();
    match (begun.iter().find(|choice| **choice == word), &begun[..]) {
        (Some(choice), _) | (None, [choice]) => Ok(choice),
        (None, []) => Err(format!("unknown {what} `{word}`{}", did_you_mean(&word, choices))),
        _ => Err(format!("`{word}` is ambiguous: {}", begun.join(", "))),
    }
}

pub const COMMANDS: &[Entry] = &[
    Entry {
        name: "break",
        aliases: &["b", "br"],
        group: Group::Probing,
        usage: "break LOC [if COND] [print EXPR, …]",
        summary: "Report each hit of a location",
        details: "Without `print`, a hit is a snapshot of the arguments, the locals in scope and \
            the stack. With `print`, it holds just those values, and costs the target less. The \
            condition runs in the kernel. A location covers every copy of the code, inlined ones too.",
        examples: &[
            "break checkout if order->total > 500",
            "break shop.c:88 print order->id, retries",
            "break libc:fopen",
        ],
    },
    Entry {
        name: "tbreak",
        aliases: &["tb"],
        group: Group::Probing,
        usage: "tbreak LOC [if COND] [print EXPR, …]",
        summary: "Report the first hit only",
        details: "Exactly one hit is reported, however many threads race to it. The probe is then deleted.",
        examples: &["tbreak checkout if retries > 0"],
    },
    Entry {
        name: "dprintf",
        aliases: &[],
        group: Group::Probing,
        usage: "dprintf LOC,\"FORMAT\",EXPR,… [if COND]",
        summary: "Print a formatted line on each hit",
        details: "The format is C's: `%d %i %u %x %X %o %c %s %p %f %e %g`, with flags, width, \
            precision and length. A value that could not be read appears as its reason.",
        examples: &["dprintf checkout,\"order %d for %s\\n\",order->id,order->customer->name"],
    },
    Entry {
        name: "trace",
        aliases: &["t"],
        group: Group::Probing,
        usage: "trace LOC [if COND] [print EXPR, …]",
        summary: "Report each completed call, with its result and duration",
        details: "Arguments are shown as they were at entry. Nested traced calls are indented. On a \
            line, an address or a USDT probe, `trace` gives a light one-line hit.",
        examples: &["trace charge if $latency > 5ms", "trace parse_* if $retval < 0"],
    },
    Entry {
        name: "watch",
        aliases: &[],
        group: Group::Probing,
        usage: "watch EXPR [if COND]",
        summary: "Report each change of a variable, and the line that made it",
        details: "A hardware watchpoint in every thread, on an object of up to 8 bytes. The address \
            is found once, in the selected hit or from globals. The condition may use `$old` and \
            `$new`. The processor has four debug registers.",
        examples: &["watch open_orders", "watch order->state if $new == REFUNDED"],
    },
    Entry {
        name: "print",
        aliases: &["p", "inspect"],
        group: Group::Hits,
        usage: "print[/xdutocsa] EXPR",
        summary: "Evaluate an expression in the selected hit and frame",
        details: "An expression of globals alone is read live. If the hit did not capture what the \
            expression needs, nsdb takes it from the next hit at that location; a script waits 10 \
            seconds for one. The output says where the value came from.",
        examples: &["print order->customer->name", "print/x flags", "print items[0]@4"],
    },
    Entry {
        name: "x",
        aliases: &[],
        group: Group::Hits,
        usage: "x[/NFU] ADDRESS",
        summary: "Examine memory",
        details: "Shows N units in format F (`x d u t o c s a f i`) of size U (`b h w g`), from the \
            selected hit if it captured those bytes and from the live process otherwise.",
        examples: &["x/16xb buffer", "x/s order->note", "x/5i checkout"],
    },
    Entry {
        name: "backtrace",
        aliases: &["bt", "where", "w"],
        group: Group::Hits,
        usage: "backtrace [full] [N]",
        summary: "Show the selected hit's call stack",
        details: "Unwound from the hit's copy of the stack, so it needs no frame pointers. `full` \
            adds each frame's locals.",
        examples: &["bt", "bt full 3"],
    },
    Entry {
        name: "frame",
        aliases: &["f"],
        group: Group::Hits,
        usage: "frame [N]",
        summary: "Select a frame of the hit",
        details: "The hit stays selected, as later ones arrive, until the next `continue`.",
        examples: &["frame 2"],
    },
    Entry {
        name: "up",
        aliases: &["u"],
        group: Group::Hits,
        usage: "up [N]",
        summary: "Select the caller's frame",
        details: "",
        examples: &["up"],
    },
    Entry {
        name: "down",
        aliases: &[],
        group: Group::Hits,
        usage: "down [N]",
        summary: "Select the callee's frame",
        details: "",
        examples: &["down 2"],
    },
    Entry {
        name: "hit",
        aliases: &[],
        group: Group::Hits,
        usage: "hit [N]",
        summary: "Select a captured hit and show it again",
        details: "The hit stays selected until the next `continue`. Without N, the latest hit is \
            selected again.",
        examples: &["hit 3"],
    },
    Entry {
        name: "hist",
        aliases: &["histogram"],
        group: Group::Aggregates,
        usage: "hist LOC EXPR [by KEY, …] [if COND] [step N]",
        summary: "Build a histogram in the kernel",
        details: "Buckets are powers of two, or `step` wide. Negative values have their own. Count, \
            minimum, mean and maximum are exact; percentiles are estimated from the buckets.",
        examples: &["hist charge $latency by $comm", "hist checkout order->total step 100"],
    },
    Entry {
        name: "count",
        aliases: &[],
        group: Group::Aggregates,
        usage: "count LOC [by KEY, …] [if COND]",
        summary: "Count hits in the kernel",
        details: "Keys are integers, enums, pointers or strings. A pattern counts per function.",
        examples: &["count checkout by order->customer->name", "count parse_*"],
    },
    Entry {
        name: "stack",
        aliases: &[],
        group: Group::Aggregates,
        usage: "stack [LOC [if COND]]",
        summary: "Count distinct call stacks in the kernel",
        details: "Needs no frame pointers. Without a location, this is `backtrace`.",
        examples: &["stack libc:malloc if $arg1 > 4096"],
    },
    Entry {
        name: "report",
        aliases: &[],
        group: Group::Aggregates,
        usage: "report [N…] [every DURATION | off]",
        summary: "Show aggregates, now or periodically",
        details: "Reports are cumulative until `reset`.",
        examples: &["report", "report 2 every 1s"],
    },
    Entry {
        name: "reset",
        aliases: &[],
        group: Group::Aggregates,
        usage: "reset [N…]",
        summary: "Clear aggregates",
        details: "",
        examples: &["reset 2"],
    },
    Entry {
        name: "delete",
        aliases: &["d", "clear"],
        group: Group::Probes,
        usage: "delete [N…]",
        summary: "Remove probes, or all of them",
        details: "Hits already captured are reported first. Wherever a probe is numbered, `$bpnum` \
            is the one that was set last.",
        examples: &["delete 1 3-5"],
    },
    Entry {
        name: "enable",
        aliases: &[],
        group: Group::Probes,
        usage: "enable [N…]",
        summary: "Put disabled probes back",
        details: "",
        examples: &["enable 2"],
    },
    Entry {
        name: "disable",
        aliases: &["dis"],
        group: Group::Probes,
        usage: "disable [N…]",
        summary: "Take probes out of the target, and keep their definitions",
        details: "A disabled probe costs the target nothing.",
        examples: &["disable 2"],
    },
    Entry {
        name: "condition",
        aliases: &[],
        group: Group::Probes,
        usage: "condition N [COND]",
        summary: "Change or remove a probe's condition",
        details: "The change is atomic: each hit meets either the old condition or the new one.",
        examples: &["condition 1 order->total > 900", "condition 1"],
    },
    Entry {
        name: "explain",
        aliases: &[],
        group: Group::Probes,
        usage: "explain N",
        summary: "Show a probe's sites, its reads and its BPF listing",
        details: "",
        examples: &["explain 1"],
    },
    Entry {
        name: "run",
        aliases: &["r"],
        group: Group::Program,
        usage: "run [ARGS]",
        summary: "Start the loaded program with the probes in place",
        details: "Returns at once. Arguments are split as a shell would split them, and `< FILE` \
            and `> FILE` redirect. The program is ended when nsdb leaves.",
        examples: &["run", "run --port 8080"],
    },
    Entry {
        name: "attach",
        aliases: &[],
        group: Group::Program,
        usage: "attach PID|NAME",
        summary: "Choose a running process",
        details: "Existing probes are set in it.",
        examples: &["attach 4182"],
    },
    Entry {
        name: "detach",
        aliases: &[],
        group: Group::Program,
        usage: "detach",
        summary: "Take every probe out and leave the process running",
        details: "",
        examples: &["detach"],
    },
    Entry {
        name: "continue",
        aliases: &["c", "cont"],
        group: Group::Program,
        usage: "continue [DURATION] [N hits]",
        summary: "Follow the output until Ctrl-C, the limit or the target's exit",
        details: "The target was never stopped: only the shell waits. Given both limits, it waits for the first.",
        examples: &["continue", "continue 2s", "continue 10 hits"],
    },
    Entry {
        name: "ptype",
        aliases: &["pt"],
        group: Group::Program,
        usage: "ptype TYPE|EXPR",
        summary: "Show a type's definition",
        details: "",
        examples: &["ptype struct order", "ptype order->customer"],
    },
    Entry {
        name: "whatis",
        aliases: &[],
        group: Group::Program,
        usage: "whatis TYPE|EXPR",
        summary: "Name an expression's type",
        details: "",
        examples: &["whatis order->total"],
    },
    Entry {
        name: "list",
        aliases: &["l"],
        group: Group::Program,
        usage: "list [LOC[,LAST]]",
        summary: "Show source code",
        details: "Without a location: around the selected frame, and then onward.",
        examples: &["list checkout", "list shop.c:80,95"],
    },
    Entry {
        name: "info",
        aliases: &["i"],
        group: Group::Program,
        usage: "info TOPIC [ARGUMENT]",
        summary: "List what nsdb knows",
        details: "Of probes: `breakpoints`. Of hits: `hits [N]`, `args`, `locals`, `registers`. Of the \
            process: `threads`, `goroutines`, `sharedlibrary`. Of the program: `functions`, `variables`, `types` \
            and `probes` (USDT), each with an optional regular expression; `symbol ADDRESS`, \
            `address NAME` and `line LOC`. `scope LOC` says which variables a probe there can \
            read, and why not the others.",
        examples: &["info breakpoints", "info functions ^parse_", "info scope shop.c:88"],
    },
    Entry {
        name: "set",
        aliases: &[],
        group: Group::Shell,
        usage: "set SETTING VALUE",
        summary: "Change a setting",
        details: "`show` lists the settings. Limits on what is captured apply to probes set afterwards.",
        examples: &["set depth 3", "set overhead-limit 5%"],
    },
    Entry {
        name: "show",
        aliases: &[],
        group: Group::Shell,
        usage: "show [SETTING]",
        summary: "Show one setting, or all",
        details: "",
        examples: &["show string-size"],
    },
    Entry {
        name: "source",
        aliases: &[],
        group: Group::Shell,
        usage: "source FILE",
        summary: "Run the commands in a file",
        details: "The first command that fails ends the file, and is named by its line.",
        examples: &["source probes.nsdb"],
    },
    Entry {
        name: "save",
        aliases: &[],
        group: Group::Shell,
        usage: "save breakpoints|transcript FILE, save folded|flamegraph N FILE",
        summary: "Write the probes, this sitting, or a `stack` probe's stacks to a file",
        details: "`source` reads saved breakpoints back, and `nsdb replay` runs a transcript again.",
        examples: &[
            "save breakpoints probes.nsdb",
            "save transcript slow-checkout.nsdb",
            "save flamegraph 1 stacks.svg",
        ],
    },
    Entry {
        name: "record",
        aliases: &[],
        group: Group::Shell,
        usage: "record FILE, record stop",
        summary: "Keep every hit and report in a file, to browse with `nsdb open`",
        details: "A recording holds the target's data, so only its owner can read it. Browsing it \
            needs neither the binary nor privileges.",
        examples: &["record incident.rec", "record stop"],
    },
    Entry {
        name: "help",
        aliases: &["h"],
        group: Group::Shell,
        usage: "help [COMMAND | locations | expressions]",
        summary: "List the commands, or explain one",
        details: "",
        examples: &["help break"],
    },
    Entry {
        name: "quit",
        aliases: &["q", "exit"],
        group: Group::Shell,
        usage: "quit",
        summary: "Leave; an attached process runs on",
        details: "Pending hits and unreported aggregates are printed first. Ctrl-D does the same.",
        examples: &["quit"],
    },
];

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
         path == \"/login\"  startswith(s, \"x\")  contains(s, \"x\")  len(s)  str(p, n)  sym(p)\n\
         $arg1…  $pid  $tid  $comm  $uid  $gid  $cpu  $func  $rip and the other registers\n\
         $retval and $latency make a probe fire at return. Parameters, and what they point to,\n\
         then still mean their values at entry; at_return(*out) reads at the return instead.",
    ),
];
