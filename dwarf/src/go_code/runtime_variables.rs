//! The few variables of Go's runtime that nsdb needs, found without DWARF or symbols.

use crate::arch::Code;
use crate::types::{Composite, Kind, Language, Member, MemberRole, Type, TypeInfo};
use crate::{Binary, FileAddress, Location, LocationExpr, Role, Storage, Variable};

/// The second of the reasons for waiting; the first is empty.
const FIRST_REASON: &[u8] = b"GC assist marking";
const MAX_REASONS: u64 = 256;

fn slice_of(element: &Type) -> Type {
    let int = Type::integer(8, true);
    let fields = [("array", element.pointer_to()), ("len", int.clone()), ("cap", int)];
    let member = |((name, ty), index): ((&str, Type), u64)| Member {
        name: Some(name.into()),
        ty,
        bit_offset: index * 64,
        bit_size: None,
        role: MemberRole::Field,
    };
    let members = fields.into_iter().zip(0..).map(member).collect();
    let kind = Kind::Composite(Composite { members, ..Composite::default() }.aligned());
    let name = Some(format!("[]{element}"));
    Type::new(TypeInfo { name, size: Some(24), language: Language::Go, kind })
}

impl Binary {
    /// The type that the runtime's own descriptors have under this name.
    pub(crate) fn go_runtime_type(&self, typed: &str) -> Option<Type> {
        self.sole_go_table()?;
        self.go_runtime()?.types().named(typed)
    }

    fn go_code_of(&'static self, name: &str) -> Option<std::sync::Arc<Code>> {
        let record = self.sole_go_table()?.records().find(|record| record.name() == name)?;
        self.code_at(FileAddress(record.entry)).ok()
    }

    /// `forEachG` loads two neighbouring words: the list's address and its length.
    fn all_goroutines(&'static self) -> Option<(u64, Type)> {
        let mut words = self.go_code_of("runtime.forEachG")?.loaded_words();
        words.sort_unstable();
        words.dedup();
        let mut pairs = words.windows(2).filter(|pair| pair[1] - pair[0] == 8);
        let address = pairs.next().filter(|_| pairs.next().is_none())?[0];
        Some((address, slice_of(&self.go_runtime_type("runtime.g")?.pointer_to())))
    }

    fn wait_reasons(&'static self) -> Option<(u64, Type)> {
        let image = &self.go_runtime()?.image;
        let text = |array: u64, index: u64| {
            let header = array.checked_add(index * 16)?;
            let length = image.number(header.checked_add(8)?)?;
            image.bytes(image.pointer(header)?)?.get(..length as usize)
        };
        let users = ["runtime.goroutineheader", "runtime.waitReason.String"];
        let address =
            users.into_iter().filter_map(|name| self.go_code_of(name)).find_map(|code| {
                code.loaded_addresses().find(|array| text(*array, 1) == Some(FIRST_REASON))
            })?;
        let count = (1..MAX_REASONS).find(|index| text(address, *index).is_none());
        Some((address, self.go_runtime_type("string")?.array_of(count)))
    }

    pub(crate) fn go_runtime_variable(&'static self, name: &str) -> Option<Variable> {
        let (address, ty) = match name {
            "runtime.allgs" => self.all_goroutines(),
            "runtime.waitReasonStrings" => self.wait_reasons(),
            _ => None,
        }?;
        let location =
            Location::Whole(Storage::Memory(LocationExpr::Address(FileAddress(address))));
        Some(Variable { name: name.into(), ty, location, role: Role::Static, length: None })
    }
}
