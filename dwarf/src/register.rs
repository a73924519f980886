/// A register, by its DWARF number. What the numbers mean is up to the `arch` module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Register(pub u16);
