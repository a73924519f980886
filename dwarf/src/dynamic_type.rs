use crate::FileAddress;
use crate::info::Die;
use crate::types::Type;

/// A type, and the table whose address marks a value as having it.
#[derive(Clone)]
pub struct DynamicType {
    pub ty: Type,
    pub table: FileAddress,
    pub table_size: u64,
}

/// In order of address.
pub(crate) type MarkedTypes = Vec<MarkedType>;

/// A type with a Go descriptor or a Rust vtable, before it has been read.
pub(crate) struct MarkedType {
    pub table: FileAddress,
    /// The type's for Go, and the vtable's for Rust.
    pub name: &'static str,
    pub die: Die,
}

impl MarkedType {
    pub fn described(&self) -> DynamicType {
        DynamicType { ty: self.die.as_type(), table: self.table, table_size: 1 }
    }
}
