//! C's and C++'s wide strings, which are in UTF-16 or UTF-32.

use nsdb_dwarf::types::{Language, Type};
use nsdb_ebpf::plan::{Expr, Stmt, Text, Vars};

/// How many characters are searched for a terminator or a pattern.
const SEARCH_LIMIT: u32 = 1024;

#[derive(Clone, Debug)]
pub struct WideText {
    /// The type of a code unit, which has 2 or 4 bytes.
    pub element: Type,
    pub address: Expr,
    /// In code units: its length or, if it is terminated, the most that it can have.
    pub count: Option<Expr>,
    pub is_terminated: bool,
}

/// C has these types as typedefs of integers, so only their names tell them.
pub fn is_wide_character(ty: &Type) -> bool {
    let is_named = |ty: &Type| {
        matches!(ty.name.as_deref(), Some("wchar_t" | "char16_t" | "char32_t"))
            && matches!(ty.language, Language::C | Language::Cpp)
    };
    matches!(ty.size, Some(2 | 4)) && ty.signedness().is_some() && ty.aliases().any(is_named)
}

/// The code units in `bytes`, each of `size` bytes.
pub fn code_units(bytes: &[u8], size: u8) -> Vec<u32> {
    let unit = |bytes: &[u8]| bytes.iter().rev().fold(0, |all, byte| all << 8 | u32::from(*byte));
    bytes.chunks_exact(size.max(1).into()).map(unit).collect()
}

/// The text that the units spell, if they are valid. A cut may have split the last pair.
pub fn decode_wide(units: &[u32], size: u8, is_cut: bool) -> Option<String> {
    if size == 4 {
        return units.iter().map(|unit| char::from_u32(*unit)).collect();
    }
    let is_split = is_cut && matches!(units.last(), Some(0xd800..0xdc00));
    let whole = units[..units.len() - usize::from(is_split)].iter().map(|unit| *unit as u16);
    char::decode_utf16(whole).collect::<Result<_, _>>().ok()
}

fn too_long() -> Expr {
    Expr::fail(format!("the string is longer than {} characters", SEARCH_LIMIT - 1))
}

impl WideText {
    pub fn terminated(element: Type, address: Expr, capacity: Option<Expr>) -> WideText {
        WideText { element, address, count: capacity, is_terminated: true }
    }

    pub fn counted(element: Type, address: Expr, count: Expr) -> WideText {
        WideText { element, address, count: Some(count), is_terminated: false }
    }

    pub fn unit_size(&self) -> u8 {
        if self.element.size == Some(2) { 2 } else { 4 }
    }

    /// The code units that would spell `text` in this string.
    pub fn encode(&self, text: &str) -> Vec<u32> {
        match self.unit_size() {
            2 => text.encode_utf16().map(u32::from).collect(),
            _ => text.chars().map(u32::from).collect(),
        }
    }

    fn bytes_of(&self, units: &[u32]) -> Vec<u8> {
        let size = usize::from(self.unit_size());
        units.iter().flat_map(|unit| unit.to_le_bytes().into_iter().take(size)).collect()
    }

    /// Its length, or `limit` if that is less.
    fn length_up_to(&self, limit: u32, vars: &mut Vars) -> Expr {
        let most =
            self.count.clone().map_or(u64::from(limit).into(), |own| own.at_most(limit as u64));
        if !self.is_terminated {
            return most;
        } else if let Expr::Fail(_) = self.address {
            return self.address.clone();
        }
        let (start, length, index) = (vars.fresh(), vars.fresh(), vars.fresh());
        let size = self.unit_size();
        let unit = start.get().plus(index.get().times(u64::from(size))).load(size);
        let stop = Stmt::when(unit.equals(0), vec![Stmt::Break]);
        let body = vec![stop, length.set(index.get().plus(1))];
        let search = Stmt::Loop { times: most, limit, index, body };
        Expr::block(vec![start.set(self.address.clone()), length.set(0), search], length)
    }

    /// In code units.
    pub fn length(&self, vars: &mut Vars) -> Expr {
        match &self.count {
            Some(count) if !self.is_terminated => count.clone(),
            _ => self.length_up_to(SEARCH_LIMIT, vars).shared(vars, |length, _| {
                length.clone().equals(u64::from(SEARCH_LIMIT)).select(too_long(), length)
            }),
        }
    }

    fn first_bytes(&self, count: Expr) -> Text {
        let length = count.times(u64::from(self.unit_size()));
        Text::Counted { address: self.address.clone(), length }
    }

    /// The bytes of its code units.
    pub fn bytes(&self, vars: &mut Vars) -> Text {
        self.first_bytes(self.length(vars))
    }

    pub fn is(&self, pattern: &[u32], vars: &mut Vars) -> Expr {
        let start = self.first_bytes(self.length_up_to(pattern.len() as u32 + 1, vars));
        start.is(&self.bytes_of(pattern), vars)
    }

    pub fn starts_with(&self, pattern: &[u32], vars: &mut Vars) -> Expr {
        let start = self.first_bytes(self.length_up_to(pattern.len() as u32 + 1, vars));
        start.starts_with(&self.bytes_of(pattern), vars)
    }

    /// A search of its bytes could match across two code units.
    pub fn contains(&self, pattern: &[u32], vars: &mut Vars) -> Expr {
        let (count, found, index) = (vars.fresh(), vars.fresh(), vars.fresh());
        let (size, wanted) = (self.unit_size(), pattern.len() as u64);
        let counting = count.set(self.length_up_to(SEARCH_LIMIT, vars));
        let (read, start, _) =
            self.first_bytes(count.get()).read(SEARCH_LIMIT * u32::from(size), vars);
        let holds = |rest, (at, unit): (usize, &u32)| {
            let offset = index.get().plus(at as u64).times(size as u64).plus(start).into();
            Expr::Buffered { offset, size }.equals(u64::from(*unit)).and(rest)
        };
        let is_here = pattern.iter().enumerate().rev().fold(Expr::Const(1), holds);
        let search = Stmt::Loop {
            times: count.get().below(wanted).select(0, count.get().minus(wanted).plus(1)),
            limit: SEARCH_LIMIT + 1,
            index,
            body: vec![Stmt::when(is_here, vec![found.set(1), Stmt::Break])],
        };
        let absent = count.get().equals(u64::from(SEARCH_LIMIT)).select(too_long(), 0);
        Expr::block(vec![counting, read, found.set(0), search], found.get().or(absent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_valid_code_units_are_text() {
        for (units, size, is_cut, text) in [
            (&[0x61, 0xd83d, 0xde00][..], 2, false, Some("a😀")),
            (&[0x61, 0xd83d], 2, true, Some("a")),
            (&[0x61, 0xd83d], 2, false, None),
            (&[0x1f600], 4, false, Some("😀")),
            (&[0x110000], 4, false, None),
        ] {
            assert_eq!(decode_wide(units, size, is_cut).as_deref(), text, "{units:x?}");
        }
    }
}
