//! Type entries to the type model.

use gimli::{AttributeValue, DwAt, Operation, constants as dw};

use super::Producer;
use super::{DebugInfo, Die, IndexKind, copying};
use crate::types::*;

/// How deep types may hold one another by value. Only corruption reaches it.
const MAX_NESTING: usize = 100;

const DW_AT_GO_KEY: DwAt = DwAt(0x2901);
const DW_AT_GO_ELEM: DwAt = DwAt(0x2902);

impl TypeSource for DebugInfo {
    fn load(&'static self, key: u64) -> Type {
        self.read_type(key, 0)
    }
}

impl DebugInfo {
    fn read_type(&'static self, key: u64, depth: usize) -> Type {
        if let Some(known) = self.types.lock().ok().and_then(|types| types.get(&key).cloned()) {
            return known;
        }
        let ty = match self.die(key) {
            Some(die) if depth < MAX_NESTING => TypeReader { die, depth }.read(),
            Some(_) => Type::opaque(None, "its type contains itself"),
            None => Type::opaque(None, "its type is missing from the debug information"),
        };
        self.types.lock().map_or(ty.clone(), |mut types| types.entry(key).or_insert(ty).clone())
    }

    /// The definition, in any unit, of a type that `declaration` only names.
    fn definition(&'static self, declaration: &Die) -> Option<u64> {
        let (name, qualified) = (declaration.name()?, declaration.qualified_name());
        let is_tagged =
            |kind| matches!(kind, IndexKind::Struct | IndexKind::Union | IndexKind::Enum);
        let found = self
            .search(|node| node.defined && node.name == name.as_bytes() && is_tagged(node.kind));
        let dies = found.into_iter().filter_map(|(lazy, node)| lazy.die(node));
        let mut dies = dies.filter(|die| die.qualified_name() == qualified).take(16);
        let first = dies.next()?;
        // In C, files may give one tag different layouts; guessing would show wrong values.
        let size = |die: &Die| die.own_number(dw::DW_AT_byte_size);
        dies.all(|other| size(&other) == size(&first)).then(|| first.key())
    }
}

impl Die {
    /// The type of this variable or member, or the result of this function.
    pub fn ty(&self) -> Type {
        TypeReader { die: self.clone(), depth: 0 }.type_of(self)
    }

    /// The length of this dimension of an array, unless it is left open or computed.
    pub fn constant_length(&self) -> Option<u64> {
        let last = self.own(dw::DW_AT_upper_bound).and_then(constant);
        self.own_number(dw::DW_AT_count).or(last.map(|last| last.wrapping_add(1)))
    }

    /// The type that this entry defines, or this function's signature.
    pub fn as_type(&self) -> Type {
        self.unit.lazy.info.read_type(self.key(), 0)
    }
}

struct TypeReader {
    die: Die,
    depth: usize,
}

impl TypeReader {
    fn info(&self) -> &'static DebugInfo {
        self.die.unit.lazy.info
    }

    fn nested(&self, key: u64) -> Type {
        self.info().read_type(key, self.depth + 1)
    }

    fn type_of(&self, die: &Die) -> Type {
        match die.type_key() {
            Some(key) => self.nested(key),
            None if die.entry_with(dw::DW_AT_type).is_none() => Type::void(),
            None => Type::opaque(None, "its type is missing from the debug information"),
        }
    }

    fn lazy(&self, key: Option<u64>) -> LazyType {
        key.map_or(LazyType::Ready(Type::void()), |key| LazyType::Deferred(self.info(), key))
    }

    fn read(&self) -> Type {
        let die = &self.die;
        if let Some(key) = die.own_reference_key(dw::DW_AT_signature) {
            return self.nested(key);
        }
        let is_function =
            matches!(die.tag(), dw::DW_TAG_subprogram | dw::DW_TAG_inlined_subroutine);
        let is_declaration = die.own_flag(dw::DW_AT_declaration) && !is_function;
        if is_declaration && let Some(key) = self.info().definition(die) {
            return self.nested(key);
        }
        let mut size = die.number(dw::DW_AT_byte_size);
        let mut alias = |wrap: &dyn Fn(Type) -> Kind| {
            let target = self.type_of(die);
            size = target.size;
            wrap(target)
        };
        let kind = match die.tag() {
            dw::DW_TAG_base_type => self.base(),
            dw::DW_TAG_typedef => alias(&Kind::Typedef),
            dw::DW_TAG_const_type => alias(&|ty| Kind::Qualified("const", ty)),
            dw::DW_TAG_volatile_type => alias(&|ty| Kind::Qualified("volatile", ty)),
            dw::DW_TAG_restrict_type => alias(&|ty| Kind::Qualified("restrict", ty)),
            dw::DW_TAG_atomic_type => alias(&|ty| Kind::Qualified("_Atomic", ty)),
            tag @ (dw::DW_TAG_pointer_type
            | dw::DW_TAG_reference_type
            | dw::DW_TAG_rvalue_reference_type
            | dw::DW_TAG_unspecified_type) => {
                size = Some(8);
                let reference =
                    matches!(tag, dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type);
                Kind::Pointer { target: self.lazy(die.type_key()), reference }
            }
            dw::DW_TAG_array_type if die.own_flag(dw::DW_AT_GNU_vector) => return self.vector(),
            dw::DW_TAG_array_type => return self.array(),
            dw::DW_TAG_enumeration_type => {
                size = size.or(self.type_of(die).size);
                Kind::Enum(self.enumeration())
            }
            dw::DW_TAG_structure_type => self.composite(Keyword::Struct),
            dw::DW_TAG_class_type => self.composite(Keyword::Class),
            dw::DW_TAG_union_type => self.composite(Keyword::Union),
            // A Go function value is a pointer to a closure.
            dw::DW_TAG_subroutine_type if die.unit.language == Language::Go => {
                let name = Some("runtime.funcval".into());
                let closure =
                    TypeInfo { name, size: None, language: Language::Go, kind: Kind::Void };
                Kind::Pointer { target: LazyType::Ready(Type::new(closure)), reference: false }
            }
            dw::DW_TAG_subroutine_type | dw::DW_TAG_subprogram | dw::DW_TAG_inlined_subroutine => {
                self.function()
            }
            dw::DW_TAG_ptr_to_member_type => {
                let is_method = matches!(self.type_of(die).resolved().kind, Kind::Function { .. });
                size = Some(if is_method { 16 } else { 8 });
                Kind::Opaque("a pointer to a member")
            }
            _ => Kind::Opaque("its type is of an unsupported kind"),
        };
        let name = if is_function { None } else { die.qualified_name() };
        let is_float = matches!(
            die.own(dw::DW_AT_encoding),
            Some(AttributeValue::Encoding(
                dw::DW_ATE_float | dw::DW_ATE_complex_float | dw::DW_ATE_decimal_float
            ))
        );
        let representation = match kind {
            Kind::Opaque(_) if is_float => Representation::OpaqueFloat,
            _ => Representation::Plain,
        };
        let info = TypeInfo { name, size, language: die.unit.language, kind };
        let ty = Type::represented(info, representation);
        let is_big_endian =
            die.own(dw::DW_AT_endianity) == Some(AttributeValue::Endianity(dw::DW_END_big));
        if is_big_endian { ty.big_endian() } else { ty }
    }

    fn base(&self) -> Kind {
        let Some(AttributeValue::Encoding(encoding)) = self.die.own(dw::DW_AT_encoding) else {
            return Kind::Opaque("its type has no encoding");
        };
        match encoding {
            dw::DW_ATE_boolean => Kind::Bool,
            dw::DW_ATE_float => Kind::Float,
            dw::DW_ATE_complex_float => Kind::Complex,
            dw::DW_ATE_signed => Kind::Integer { signed: true },
            dw::DW_ATE_unsigned | dw::DW_ATE_address => Kind::Integer { signed: false },
            dw::DW_ATE_signed_char => Kind::Char { signed: true },
            dw::DW_ATE_unsigned_char | dw::DW_ATE_UTF => Kind::Char { signed: false },
            _ => Kind::Opaque("its type has an unsupported encoding"),
        }
    }

    fn array(&self) -> Type {
        let dimensions = self.die.children();
        let dimensions = dimensions.iter().filter(|child| child.tag() == dw::DW_TAG_subrange_type);
        dimensions.rev().take(MAX_NESTING).fold(self.type_of(&self.die), |element, dimension| {
            element.array_of(dimension.constant_length())
        })
    }

    fn vector(&self) -> Type {
        let array = self.array();
        // A vector of three elements is padded to four.
        let size = self.die.own_number(dw::DW_AT_byte_size).or(array.size);
        let info =
            TypeInfo { name: None, size, language: array.language, kind: array.kind.clone() };
        Type::represented(info, Representation::Vector)
    }

    fn enumeration(&self) -> Enumeration {
        let children = self.die.children();
        let enumerators = || children.iter().filter(|child| child.tag() == dw::DW_TAG_enumerator);
        let is_negative =
            |die: &Die| matches!(die.own(dw::DW_AT_const_value), Some(AttributeValue::Sdata(..0)));
        let signed =
            self.type_of(&self.die).signedness().unwrap_or_else(|| enumerators().any(is_negative));
        let spare = 64 - self.die.number(dw::DW_AT_byte_size).unwrap_or(8).clamp(1, 8) * 8;
        let member = |die: &Die| {
            let high = constant(die.own(dw::DW_AT_const_value)?)? << spare;
            Some((
                die.name()?,
                if signed { ((high as i64) >> spare) as u64 } else { high >> spare },
            ))
        };
        Enumeration { signed, members: enumerators().filter_map(member).collect() }
    }

    fn function(&self) -> Kind {
        let prototype =
            self.die.own_reference(dw::DW_AT_abstract_origin).unwrap_or(self.die.clone());
        Kind::Function {
            returns: self.type_of(&self.die),
            parameters: prototype
                .parameters()
                .iter()
                .map(|parameter| self.type_of(parameter))
                .collect(),
            variadic: prototype
                .children()
                .iter()
                .any(|child| child.tag() == dw::DW_TAG_unspecified_parameters),
        }
    }

    fn composite(&self, keyword: Keyword) -> Kind {
        let mut composite = Composite {
            keyword,
            alignment: self.die.own_number(dw::DW_AT_alignment),
            ..Composite::default()
        };
        let children = self.die.children();
        for child in &children {
            match child.tag() {
                dw::DW_TAG_member | dw::DW_TAG_inheritance
                    if !child.own_flag(dw::DW_AT_declaration) =>
                {
                    composite.members.extend(self.member(child));
                }
                dw::DW_TAG_variant_part => composite.variants = Some(self.variants(child)),
                dw::DW_TAG_template_type_parameter => {
                    composite
                        .arguments
                        .push((child.name().unwrap_or_default(), self.lazy(child.type_key())));
                }
                dw::DW_TAG_GNU_template_parameter_pack => {
                    let packed = child.children().into_iter();
                    composite
                        .arguments
                        .extend(packed.map(|die| (String::new(), self.lazy(die.type_key()))));
                }
                _ => {}
            }
        }
        settle_byte_order(&mut composite.members);
        if keyword != Keyword::Union && matches!(self.die.unit.producer, Producer::Clang { .. }) {
            hide_misplaced_bitfields(&mut composite.members);
        }
        for (name, attribute) in [("key", DW_AT_GO_KEY), ("element", DW_AT_GO_ELEM)] {
            let key = self.die.own_reference_key(attribute);
            composite.arguments.extend(key.map(|key| (name.to_string(), self.lazy(Some(key)))));
        }
        // Clang states an alignment that was asked for on the member alone.
        let members = children.iter().filter(|child| {
            child.tag() == dw::DW_TAG_member && !child.own_flag(dw::DW_AT_declaration)
        });
        if let Some(stated) =
            members.filter_map(|member| member.own_number(dw::DW_AT_alignment)).max()
        {
            let natural = composite.members.iter().map(|member| member.ty.alignment());
            composite.alignment = composite.alignment.or(natural.chain([stated]).max());
        }
        composite.copying = copying::of_class(&self.die, &children, &composite.members);
        Kind::Composite(composite.aligned())
    }

    fn member(&self, die: &Die) -> Option<Member> {
        let (ty, name) = (self.type_of(die), die.name());
        let mut role = match &name {
            _ if die.tag() == dw::DW_TAG_inheritance => MemberRole::Base,
            Some(name) if name.starts_with("_vptr") && die.own_flag(dw::DW_AT_artificial) => {
                MemberRole::VtablePointer
            }
            _ => MemberRole::Field,
        };
        let mut bytes = die.own_number(dw::DW_AT_data_member_location).unwrap_or(0);
        if let Some(AttributeValue::Exprloc(expression)) = die.own(dw::DW_AT_data_member_location) {
            let operations =
                expression.operations(die.unit.entries.encoding()).map_while(Result::ok);
            match operations.collect::<Vec<_>>()[..] {
                [Operation::PlusConstant { value }] => bytes = value,
                [
                    _,
                    Operation::Deref { .. },
                    Operation::UnsignedConstant { value },
                    Operation::Minus,
                    ..,
                ] => {
                    role = MemberRole::VirtualBase((value as i64).wrapping_neg());
                }
                _ => return None,
            }
        }
        let bit_size = die.own_number(dw::DW_AT_bit_size);
        let mut bit_offset = die.own_number(dw::DW_AT_data_bit_offset).or(bytes.checked_mul(8))?;
        // Before DWARF 5, a bitfield is counted from the most significant bit of its storage unit.
        if let Some(from_top) = die.own(dw::DW_AT_bit_offset).and_then(constant) {
            let unit_bits = die.own_number(dw::DW_AT_byte_size).or(ty.size)?.checked_mul(8)?;
            bit_offset =
                bit_offset.wrapping_add(unit_bits).wrapping_sub(from_top).wrapping_sub(bit_size?);
        }
        (bit_offset < 1 << 56).then_some(Member { name, ty, bit_offset, bit_size, role })
    }

    fn variants(&self, part: &Die) -> Variants {
        let case = |variant: Die| {
            let member =
                variant.children().into_iter().find(|child| child.tag() == dw::DW_TAG_member)?;
            Some((variant.own(dw::DW_AT_discr_value).and_then(constant), self.member(&member)?))
        };
        Variants {
            discriminant: part.own_reference(dw::DW_AT_discr).and_then(|die| self.member(&die)),
            cases: part
                .children()
                .into_iter()
                .filter(|c| c.tag() == dw::DW_TAG_variant)
                .filter_map(case)
                .collect(),
        }
    }
}

/// `ty`, or its innermost elements if it is an array, changed by `change`.
fn with_elements(ty: &Type, change: &dyn Fn(&Type) -> Option<Type>) -> Option<Type> {
    match &ty.resolved().kind {
        Kind::Array { element, length } => Some(with_elements(element, change)?.array_of(*length)),
        _ => change(ty),
    }
}

/// A struct has one byte order, but GCC before 14 does not mark its enums. A whole byte has none.
fn settle_byte_order(members: &mut [Member]) {
    let native = |ty: &Type| ty.in_native_order().cloned();
    if !members.iter().any(|member| with_elements(&member.ty, &native).is_some()) {
        return;
    }
    for member in members {
        let is_bitfield = member.bit_size.is_some();
        let settled = |ty: &Type| match ty.size {
            Some(1) if !is_bitfield => native(ty),
            _ => ty.signedness().map(|_| ty.big_endian()),
        };
        member.ty = with_elements(&member.ty, &settled).unwrap_or(member.ty.clone());
    }
}

/// Clang 14 describes a bitfield that is as wide as its type as a plain member, at the byte
/// in which it starts. In a packed struct, that shows as an overlap with the bitfield before it.
fn hide_misplaced_bitfields(members: &mut [Member]) {
    let mut taken = 0;
    for member in members {
        let width = member.ty.size.unwrap_or(0).saturating_mul(8);
        taken = match member.bit_size {
            Some(bits) => member.bit_offset.saturating_add(bits),
            None if member.bit_offset < taken && member.ty.signedness().is_some() => {
                let (name, size, language) =
                    (member.ty.name.clone(), member.ty.size, member.ty.language);
                let kind = Kind::Opaque("the debug information misplaces this bitfield");
                (member.ty, member.bit_size) =
                    (Type::new(TypeInfo { name, size, language, kind }), Some(width));
                member.bit_offset.saturating_add(width).saturating_add(1)
            }
            None => 0,
        };
    }
}

fn constant(value: AttributeValue<crate::Reader>) -> Option<u64> {
    match value {
        AttributeValue::Sdata(number) => Some(number as u64),
        // Rust writes 128-bit discriminants as blocks; their low half tells the cases apart.
        AttributeValue::Block(bytes) => {
            bytes.slice().first_chunk().copied().map(u64::from_le_bytes)
        }
        other => other.udata_value(),
    }
}
