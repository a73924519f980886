//! Writing times, durations and network addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

pub(super) const SECOND: u64 = 1_000_000_000;

pub(super) fn duration(seconds: u64, nanoseconds: u64) -> Option<String> {
    let text = |exact: Duration| if exact.is_zero() { "0s".into() } else { format!("{exact:?}") };
    (nanoseconds < SECOND).then(|| text(Duration::new(seconds, nanoseconds as u32)))
}

pub(super) fn signed_duration(nanoseconds: i64) -> Option<String> {
    let size = nanoseconds.unsigned_abs();
    let text = duration(size / SECOND, size % SECOND)?;
    Some(if nanoseconds < 0 { format!("-{text}") } else { text })
}

/// In UTC, by RFC 3339.
pub(super) fn date(unix_seconds: i64, nanoseconds: u64) -> Option<String> {
    let nanoseconds = Some(nanoseconds).filter(|own| *own < SECOND)? as i32;
    Some(jiff::Timestamp::new(unix_seconds, nanoseconds).ok()?.to_string())
}

/// The words are whether it is IPv6, its bytes in two halves, its port plus one, and its scope.
pub(super) fn network_address(words: &[u64]) -> Option<String> {
    let [is_long, low, high, port, scope] = *words.first_chunk()?;
    let ip = match is_long {
        0 => IpAddr::V4(Ipv4Addr::from((low as u32).to_le_bytes())),
        _ => IpAddr::V6(Ipv6Addr::from((u128::from(high) << 64 | u128::from(low)).to_le_bytes())),
    };
    Some(match (ip, port.checked_sub(1)) {
        (_, None) => ip.to_string(),
        (IpAddr::V6(ip), Some(port)) => {
            SocketAddrV6::new(ip, port as u16, 0, scope as u32).to_string()
        }
        (_, Some(port)) => SocketAddr::new(ip, port as u16).to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_their_largest_unit_up_to_seconds() {
        for (nanoseconds, text) in [
            (0, "0s"),
            (999, "999ns"),
            (-1_500_000, "-1.5ms"),
            (90_000_000_001, "90.000000001s"),
            (i64::MIN, "-9223372036.854775808s"),
        ] {
            assert_eq!(signed_duration(nanoseconds).unwrap(), text);
        }
        assert_eq!(duration(u64::MAX, SECOND), None);
    }

    #[test]
    fn dates_are_in_utc_and_garbage_is_none() {
        assert_eq!(date(1_709_987_400, 250_000_000).unwrap(), "2024-03-09T12:30:00.25Z");
        assert_eq!(date(-1, 500_000_000).unwrap(), "1969-12-31T23:59:59.5Z");
        assert_eq!((date(i64::MAX, 0), date(0, SECOND)), (None, None));
    }

    #[test]
    fn addresses_are_in_network_order() {
        assert_eq!(network_address(&[0, 0x0100_007f, 0, 81, 0]).unwrap(), "127.0.0.1:80");
        assert_eq!(network_address(&[1, 0x80fe, 1 << 56, 1, 2]).unwrap(), "[fe80::1%2]:0");
        assert_eq!(network_address(&[1, 0, 1 << 56, 0, 0]).unwrap(), "::1");
    }
}
