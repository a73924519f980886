//! Fields of CSV.

use nsdb_debugger::text::printable;

/// A CSV field, which no spreadsheet takes for a formula.
pub fn csv_field(bytes: &[u8]) -> String {
    let text = printable(bytes);
    let text =
        if text.starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text.into_owned() };
    if text.contains([',', '"']) || text.trim() != text {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

#[cfg(test)]
mod tests {
    use super::csv_field;

    #[test]
    fn csv_fields_are_quoted_and_are_no_formulas() {
        assert_eq!(csv_field(b"=1+1"), "'=1+1");
        assert_eq!(csv_field(b"a,\"b\"\n"), "\"a,\"\"b\"\"\\n\"");
    }
}
