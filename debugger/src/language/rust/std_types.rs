//! The standard library's times, durations and network addresses.

use nsdb_dwarf::names;
use nsdb_ebpf::plan::Expr;

use crate::language::notations::{self, SECOND};
use crate::language::view::{Notation, Payload, View, Writer};
use crate::operand::Operand;

fn standard_name(operand: &Operand) -> Option<&str> {
    let name = operand.ty.resolved().name.as_deref()?;
    let roots = ["core::time::", "std::time::", "core::net::", "tokio::time::instant::"];
    roots.iter().any(|root| name.starts_with(root)).then(|| names::stem(name))
}

/// The nanoseconds are a `u32`, in a wrapper that gives them a range.
fn two_parts(operand: &Operand, seconds: &str, nanoseconds: &str) -> Option<Vec<Expr>> {
    Some(vec![operand.find(&[seconds])?.word(), operand.find(&[nanoseconds])?.place.bits(0, 32)])
}

/// As [`notations::network_address`] takes them.
fn address_words(operand: &Operand) -> Option<Vec<Expr>> {
    if let Some(variants) = &operand.ty.composite()?.variants {
        let View::Choice(cases) = super::cases(operand, variants) else { return None };
        let [(is_first, Payload::Variant(_, first)), (_, Payload::Variant(_, second))] = &cases[..]
        else {
            return None;
        };
        let either = address_words(first)?.into_iter().zip(address_words(second)?);
        return Some(either.map(|(a, b)| is_first.clone().select(a, b)).collect());
    }
    let octets = operand.find(&["octets"])?;
    let half = |at: u64| octets.place.bits(at, 64);
    let mut words = match octets.ty.size? {
        4 => vec![0.into(), octets.word(), 0.into()],
        16 => vec![1.into(), half(0), half(64)],
        _ => return None,
    };
    let number = |name, extra| operand.find(&[name]).map_or(0.into(), |own| own.word().plus(extra));
    words.extend([number("port", 1), number("scope_id", 0)]);
    Some(words)
}

pub(in crate::language) fn notation(operand: &Operand) -> Option<Notation> {
    let name = standard_name(operand)?;
    let (words, write): (_, Writer) = match name {
        "Duration" => {
            (two_parts(operand, "secs", "nanos")?, |own| notations::duration(own[0], own[1]))
        }
        "SystemTime" => {
            (two_parts(operand, "tv_sec", "tv_nsec")?, |own| notations::date(own[0] as i64, own[1]))
        }
        "Instant" => (two_parts(operand, "tv_sec", "tv_nsec")?, |own| {
            Some(format!("boot+{}", notations::duration(own[0], own[1])?))
        }),
        "SocketAddr" | "SocketAddrV4" | "SocketAddrV6" | "IpAddr" | "Ipv4Addr" | "Ipv6Addr" => {
            (address_words(operand)?, notations::network_address)
        }
        _ => return None,
    };
    Some(Notation { words, write, keeps_raw: name == "Duration" })
}

/// One of more than 292 years counts as that long.
pub(in crate::language) fn nanoseconds(operand: &Operand) -> Option<Expr> {
    const LONGEST: u64 = i64::MAX as u64;
    standard_name(operand).filter(|name| *name == "Duration")?;
    let [seconds, rest]: [Expr; 2] = two_parts(operand, "secs", "nanos")?.try_into().ok()?;
    Some(seconds.clone().below(LONGEST / SECOND).select(seconds.times(SECOND).plus(rest), LONGEST))
}
