use crate::FileAddress;
use crate::types::Type;

/// A type, and the table whose address marks a value as having it.
#[derive(Clone)]
pub struct DynamicType {
    pub ty: Type,
    pub table: FileAddress,
    pub table_size: u64,
}
