use crate::Span;

#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

/// A whole expression together with its text, which labels its value in the output.
#[derive(Clone, Debug, PartialEq)]
pub struct Phrase {
    pub expr: Expr,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ExprKind {
    Integer(IntegerLiteral),
    Float {
        value: f64,
        single: bool,
    },
    Char(u8),
    Text(Vec<u8>),
    /// Nanoseconds.
    Duration(u64),
    Name(String),
    /// `$name`, without the dollar sign.
    Dollar(String),
    Unary(UnaryOp, Box<Expr>),
    Binary(BinaryOp, Box<Expr>, Box<Expr>),
    Conditional(Box<Expr>, Box<Expr>, Box<Expr>),
    /// `.` and `->` alike.
    Member(Box<Expr>, Word),
    Index(Box<Expr>, Box<Expr>),
    /// `first@count`.
    Repeat(Box<Expr>, Box<Expr>),
    Cast(TypeName, Box<Expr>),
    SizeOf(Box<TypeOrExpr>),
    Call(Word, Vec<Expr>),
}

impl Expr {
    /// The expressions that are evaluated to produce this one.
    pub fn operands(&self) -> Vec<&Expr> {
        match &self.kind {
            ExprKind::Unary(_, a) | ExprKind::Member(a, _) | ExprKind::Cast(_, a) => vec![a],
            ExprKind::Binary(_, a, b) | ExprKind::Index(a, b) | ExprKind::Repeat(a, b) => {
                vec![a, b]
            }
            ExprKind::Conditional(a, b, c) => vec![a, b, c],
            ExprKind::Call(_, arguments) => arguments.iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Whether `test` holds for this expression or one inside it.
    pub fn any(&self, test: &dyn Fn(&ExprKind) -> bool) -> bool {
        test(&self.kind) || self.operands().iter().any(|operand| operand.any(test))
    }
}

/// An integer as written: C derives its type from the base and the suffix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IntegerLiteral {
    pub value: u64,
    pub decimal: bool,
    pub unsigned: bool,
    pub long: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word {
    pub text: String,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnaryOp {
    Plus,
    Negate,
    Not,
    Complement,
    Dereference,
    AddressOf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryOp {
    Or,
    And,
    BitOr,
    BitXor,
    BitAnd,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    ShiftLeft,
    ShiftRight,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl BinaryOp {
    pub fn is_comparison(self) -> bool {
        use BinaryOp::*;
        matches!(self, Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TypeName {
    pub tag: Option<TypeTag>,
    /// A name, or built-in words such as `unsigned long`, without qualifiers.
    pub name: String,
    /// Applied to the base type in order.
    pub derivations: Vec<Derivation>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeTag {
    Struct,
    Union,
    Enum,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Derivation {
    Pointer,
    Array(u64),
}

/// A lone name parses as an expression; only the binary can say that it is a type.
#[derive(Clone, Debug, PartialEq)]
pub enum TypeOrExpr {
    Type(TypeName),
    Expr(Expr),
}
