//! What the unit tests share: types and memory built by hand, and a program to ask about them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use nsdb_commands::{Diagnostic, TypeTag, parse_expression};
use nsdb_dwarf::types::{
    Composite, Enumeration, Kind, Language, LazyType, Member, MemberRole, Type, TypeInfo,
    TypeSource,
};
use nsdb_ebpf::arch::Word;
use nsdb_ebpf::plan::{Builtin, Stmt, Var};
use nsdb_ebpf::{Fault, Interpreter, Machine, Outcome};

use crate::language::{Candidate, DynamicTypes};
use crate::model::{Settings, Value};
use crate::operand::Operand;
use crate::plan::{Globals, Local, Lowerer, Registers, Scope};
use crate::value::{Decoder, Limits, ReadPlan};

/// The one address that has a symbol, which is `handler`.
pub const HANDLER: u64 = 0x40_1000;

/// The bytes of some numbers of one type, side by side: `bytes![i32: 1, -2]`.
macro_rules! bytes {
    ($ty:ty: $($value:expr),*) => { [$(<$ty>::to_le_bytes($value)),*].concat() };
}
pub(crate) use bytes;

/// A type by C's keywords, or by a common name such as `uint8_t`.
pub fn c(name: &str) -> Type {
    Type::from_keywords(name).or_else(|| Type::from_common_name(name)).unwrap()
}

pub fn named(language: Language, name: &str, size: Option<u64>, kind: Kind) -> Type {
    let name = Some(name.to_string()).filter(|name| !name.is_empty());
    Type::new(TypeInfo { name, size, language, kind })
}

/// An empty name makes an unnamed member.
pub fn field(name: &str, ty: Type, offset: u64) -> Member {
    let name = Some(name.to_string()).filter(|name| !name.is_empty());
    Member { name, ty, bit_offset: offset * 8, bit_size: None, role: MemberRole::Field }
}

pub fn bitfield(name: &str, ty: Type, bit_offset: u64, bits: u64) -> Member {
    Member { bit_offset, bit_size: Some(bits), ..field(name, ty, 0) }
}

pub fn base(ty: Type, offset: u64) -> Member {
    Member { role: MemberRole::Base, ..field("", ty, offset) }
}

pub fn generic(
    language: Language,
    name: &str,
    size: u64,
    members: &[Member],
    arguments: &[(&str, Type)],
) -> Type {
    let arguments =
        arguments.iter().map(|(name, ty)| (name.to_string(), LazyType::Ready(ty.clone())));
    let composite = Composite {
        members: members.to_vec(),
        arguments: arguments.collect(),
        ..Composite::default()
    };
    named(language, name, Some(size), Kind::Composite(composite))
}

pub fn record(language: Language, name: &str, size: u64, members: &[Member]) -> Type {
    generic(language, name, size, members, &[])
}

pub fn structure(name: &str, size: u64, members: &[Member]) -> Type {
    record(Language::C, name, size, members)
}

/// A struct that is declared and never defined.
pub fn incomplete(name: &str) -> Type {
    named(Language::C, name, None, Kind::Composite(Composite::default()))
}

/// It is signed only if a constant is negative, as GCC and Clang have it.
pub fn enumeration(name: &str, constants: &[(&str, i64)]) -> Type {
    let members = constants.iter().map(|(name, value)| (name.to_string(), *value as u64)).collect();
    let signed = constants.iter().any(|(_, value)| *value < 0);
    named(Language::C, name, Some(4), Kind::Enum(Enumeration { signed, members }))
}

pub fn reference_to(ty: Type) -> Type {
    let kind = Kind::Pointer { target: LazyType::Ready(ty), reference: true };
    named(Language::Cpp, "", Some(8), kind)
}

/// `struct point { int x, y; }`
pub fn point() -> Type {
    structure("point", 8, &[field("x", c("int"), 0), field("y", c("int"), 4)])
}

/// `struct node { long value; struct node *next; }`
pub fn node() -> Type {
    struct Nodes;
    impl TypeSource for Nodes {
        fn load(&'static self, _: u64) -> Type {
            node()
        }
    }
    let kind = Kind::Pointer { target: LazyType::Deferred(&Nodes, 0), reference: false };
    let next = named(Language::C, "", Some(8), kind);
    structure("node", 16, &[field("value", c("long"), 0), field("next", next, 8)])
}

/// A process in which only the bytes that were put there are mapped.
#[derive(Clone, Default)]
pub struct FakeProcess {
    bytes: BTreeMap<u64, u8>,
    pub words: Vec<(Word, u64)>,
    pub builtins: Vec<(Builtin, u64)>,
    /// The process as it was when the call began.
    pub entry: Option<Box<FakeProcess>>,
    /// The addresses that have been read.
    touched: RefCell<BTreeSet<u64>>,
    /// If this stands for a hit: the addresses that it holds.
    kept: Option<BTreeSet<u64>>,
}

impl FakeProcess {
    pub fn put(&mut self, address: u64, bytes: &[u8]) {
        self.bytes.extend((address..).zip(bytes.iter().copied()));
    }

    /// The addresses that the statements copy into a hit.
    pub fn captured_by(&self, statements: Vec<Stmt>) -> BTreeSet<u64> {
        self.touched.take();
        let outcome = Interpreter::new(self).run(&with_copies_as_loads(statements));
        assert_eq!(outcome, Ok(true), "capturing never fails");
        self.touched.take()
    }

    /// A hit that holds these addresses and no others.
    pub fn hit(&self, kept: BTreeSet<u64>) -> FakeProcess {
        FakeProcess { kept: Some(kept), ..self.clone() }
    }

    pub fn decode(&self, read_plan: &ReadPlan) -> Value {
        let symbols = |address| (address == HANDLER).then(|| "handler".to_string());
        Decoder::new(self, &symbols).decode(read_plan)
    }
}

/// The interpreter passes over a `Capture`, so each is spelled out as loads of its bytes.
fn with_copies_as_loads(statements: Vec<Stmt>) -> Vec<Stmt> {
    const SPARE: Var = Var(255);
    let spelled_out = |statement| match statement {
        Stmt::Capture { address, length, limit } => {
            let body = vec![Stmt::when(address.plus(SPARE).load(1), Vec::new())];
            Stmt::Loop { times: length, limit, index: SPARE, body }
        }
        Stmt::If(condition, then, otherwise) => {
            Stmt::If(condition, with_copies_as_loads(then), with_copies_as_loads(otherwise))
        }
        Stmt::Try(body) => Stmt::Try(with_copies_as_loads(body)),
        Stmt::Loop { times, limit, index, body } => {
            Stmt::Loop { times, limit, index, body: with_copies_as_loads(body) }
        }
        other => other,
    };
    statements.into_iter().map(spelled_out).collect()
}

fn look_up<K: PartialEq>(known: &[(K, u64)], key: K) -> Outcome<u64> {
    known.iter().find(|(own, _)| *own == key).map(|(_, value)| *value).ok_or(Fault::NotCaptured)
}

impl Machine for FakeProcess {
    /// One byte at a time, so that nothing counts as read which was not needed.
    fn read_some(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        buffer[0] = *self.bytes.get(&address).ok_or(Fault::Unreadable(address))?;
        if self.kept.as_ref().is_some_and(|kept| !kept.contains(&address)) {
            return Err(Fault::NotCaptured);
        }
        self.touched.borrow_mut().insert(address);
        Ok(1)
    }

    fn word(&self, word: Word) -> Outcome<u64> {
        look_up(&self.words, word)
    }

    fn builtin(&self, builtin: Builtin) -> Outcome<u64> {
        look_up(&self.builtins, builtin)
    }

    fn thread_name(&self) -> Outcome<&[u8]> {
        Ok(b"worker")
    }

    fn at_entry(&self) -> Option<&dyn Machine> {
        self.entry.as_deref().map(|entry| entry as &dyn Machine)
    }
}

#[derive(Clone, Default)]
pub struct FakeGlobals {
    values: BTreeMap<String, Operand>,
    pub types: Vec<Type>,
    /// Each with the address and size of the table that marks it.
    pub subtypes: Vec<(Type, u64, u64)>,
    pub foresees_nothing: bool,
}

impl Globals for FakeGlobals {
    fn value(&self, name: &str) -> Result<Option<Operand>, String> {
        Ok(self.values.get(name).cloned())
    }

    fn type_named(&self, _: Option<TypeTag>, name: &str) -> Option<Type> {
        let own = self.types.iter().find(|ty| ty.name.as_deref() == Some(name));
        own.cloned().or_else(|| Type::from_common_name(name))
    }

    fn variable_names(&self, wanted: &(dyn Fn(&str) -> bool + Sync)) -> Vec<String> {
        self.values.keys().filter(|name| wanted(name)).cloned().collect()
    }
}

impl DynamicTypes for FakeGlobals {
    fn subtypes(&self, _: &Type) -> Vec<Candidate> {
        self.with_tables(&|_| !self.foresees_nothing)
    }

    fn with_tables(&self, wanted: &dyn Fn(&str) -> bool) -> Vec<Candidate> {
        let candidate = |(ty, table, table_size): (Type, u64, u64)| Candidate {
            is_direct: ty.is_pointer(),
            ty,
            table: table.into(),
            table_size,
        };
        let named =
            self.subtypes.iter().filter(|(ty, ..)| wanted(ty.name.as_deref().unwrap_or("")));
        named.cloned().map(candidate).collect()
    }

    fn marked_by(&self, table: u64) -> Option<Candidate> {
        self.with_tables(&|_| true).into_iter().find(|own| own.table.constant() == Some(table))
    }
}

/// Names, and the process in which they have values.
#[derive(Clone)]
pub struct Program {
    pub process: FakeProcess,
    pub globals: FakeGlobals,
    pub locals: Vec<Local>,
    pub specials: Vec<(String, Operand)>,
    pub registers: Registers,
    pub limits: Limits,
}

impl Program {
    pub fn new() -> Program {
        Program {
            process: FakeProcess::default(),
            globals: FakeGlobals::default(),
            locals: Vec::new(),
            specials: Vec::new(),
            registers: Registers::default(),
            limits: Limits::of(&Settings::default()),
        }
    }

    pub fn with_bytes(mut self, address: u64, bytes: &[u8]) -> Program {
        self.process.put(address, bytes);
        self
    }

    pub fn with_operand(mut self, name: &str, operand: Operand) -> Program {
        self.globals.values.insert(name.into(), operand);
        self
    }

    pub fn with_at(self, name: &str, ty: Type, address: u64, bytes: &[u8]) -> Program {
        self.with_bytes(address, bytes).with_operand(name, Operand::in_memory(ty, address.into()))
    }

    /// A global whose address does not matter. Nothing is mapped next to it.
    pub fn with(self, name: &str, ty: Type, bytes: &[u8]) -> Program {
        let address = (self.globals.values.len() as u64 + 1) << 32;
        self.with_at(name, ty, address, bytes)
    }

    pub fn with_pointer(self, name: &str, target: Type, address: u64) -> Program {
        self.with(name, target.pointer_to(), &address.to_le_bytes())
    }

    /// A type, and its constants if it is an enum.
    pub fn with_type(mut self, ty: Type) -> Program {
        if let Kind::Enum(enumeration) = &ty.kind {
            for (name, value) in &enumeration.members {
                self = self.with_operand(name, Operand::value(ty.clone(), *value));
            }
        }
        self.globals.types.push(ty);
        self
    }

    pub fn limited(mut self, change: impl FnOnce(&mut Limits)) -> Program {
        change(&mut self.limits);
        self
    }

    pub fn scope(&self) -> Scope {
        Scope {
            locals: self.locals.clone(),
            specials: self.specials.clone(),
            registers: self.registers.clone(),
            globals: Rc::new(self.globals.clone()),
            description: "here".into(),
        }
    }

    #[track_caller]
    pub fn parse(&self, text: &str) -> nsdb_commands::Expr {
        match parse_expression(text, &|name| self.globals.type_named(None, name).is_some()) {
            Ok(phrase) => phrase.expr,
            Err(error) => panic!("`{text}` does not parse: {error}"),
        }
    }

    #[track_caller]
    fn try_lower(&self, text: &str) -> Result<(Operand, ReadPlan), Diagnostic> {
        let scope = self.scope();
        let mut lowerer = Lowerer::new(&scope);
        let operand = lowerer.lower(&self.parse(text))?;
        let read_plan = lowerer.read_plan(&operand, self.limits);
        Ok((operand, read_plan))
    }

    #[track_caller]
    pub fn lower(&self, text: &str) -> (Operand, ReadPlan) {
        match self.try_lower(text) {
            Ok(lowered) => lowered,
            Err(error) => panic!("`{text}` is refused: {error}"),
        }
    }

    /// The addresses that a hit copies in order to show the expression.
    #[track_caller]
    pub fn captured(&self, text: &str) -> BTreeSet<u64> {
        self.process.captured_by(self.lower(text).1.capture())
    }

    #[track_caller]
    pub fn live_value(&self, text: &str) -> Value {
        self.process.decode(&self.lower(text).1)
    }

    /// Each expression has this text, in the live process and in what a hit captures of it.
    #[track_caller]
    pub fn assert_shows(&self, cases: &[(&str, &str)]) {
        for (text, expected) in cases {
            let (_, read_plan) = self.lower(text);
            assert_eq!(self.process.decode(&read_plan).to_string(), *expected, "`{text}`");
            let hit = self.process.hit(self.process.captured_by(read_plan.capture()));
            assert_eq!(hit.decode(&read_plan).to_string(), *expected, "`{text}` in a hit");
        }
    }

    #[track_caller]
    pub fn assert_types(&self, cases: &[(&str, &str)]) {
        for (text, expected) in cases {
            assert_eq!(self.lower(text).0.ty.to_string(), *expected, "the type of `{text}`");
        }
    }

    /// Each case is an expression, the part of it that is at fault, and a part of the message.
    #[track_caller]
    pub fn assert_refuses(&self, cases: &[(&str, &str, &str)]) {
        for (text, at_fault, reason) in cases {
            let Err(Diagnostic { span, message }) = self.try_lower(text) else {
                panic!("`{text}` is accepted");
            };
            assert!(message.contains(reason), "`{text}`: {message}");
            assert_eq!(&text[span.start..span.end], *at_fault, "`{text}`: {message}");
        }
    }
}
