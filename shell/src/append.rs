//! Formatting onto a `String`, which cannot fail.

macro_rules! append {
    ($out:expr, $($format:tt)*) => {{
        use std::fmt::Write as _;
        let _ = write!($out, $($format)*);
    }};
}

macro_rules! append_line {
    ($out:expr, $($format:tt)*) => {{
        use std::fmt::Write as _;
        let _ = writeln!($out, $($format)*);
    }};
}

/// Unlike `extend`, this copies a literal without a call, which counts on the path of each hit.
macro_rules! push_all {
    ($out:expr, $($piece:expr),+) => {{
        $($out.push_str($piece);)+
    }};
}
