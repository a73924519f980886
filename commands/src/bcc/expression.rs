//! bcc's expressions are C, with a few names of their own.

use super::{Parsed, Signature, Source, outside_strings, parenthesized, split};

const MAX_NESTING: usize = 32;

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

/// With `pid_is_thread`, `$pid` means what it does in bcc's `trace`.
pub(super) fn translate(
    source: Source,
    text: &str,
    signature: &Signature,
    is_return: bool,
    pid_is_thread: bool,
) -> Parsed<String> {
    if text.trim().is_empty() {
        return source.error(text, "expected an expression");
    } else if outside_strings(text).any(|(.., depth)| depth > MAX_NESTING) {
        return source.error(text, format!("an expression may nest {MAX_NESTING} levels deep"));
    }
    let inner = |text: &str| translate(source, text, signature, is_return, pid_is_thread);
    let (mut out, mut rest) = (String::new(), text.trim());
    while let Some((start, ..)) = outside_strings(rest).find(|(_, c, _)| is_word(*c)) {
        out.push_str(&rest[..start]);
        let (word, mut after) = rest[start..]
            .split_at(rest[start..].find(|c| !is_word(c)).unwrap_or(rest.len() - start));
        let is_member = out.trim_end().ends_with('.') || out.trim_end().ends_with("->");
        let replacement = match (word, parenthesized(after.trim_start())) {
            _ if is_member => word.to_string(),
            _ if let Some(expanded) = signature.expand(source, word, after) => {
                expanded.map(|(expansion, left)| {
                    after = left;
                    expansion
                })?
            }
            ("retval" | "$retval" | "$latency", _) if !is_return => {
                return source
                    .error(word, format!("`{word}` needs a return probe, which starts with `r:`"));
            }
            ("retval", _) => "((unsigned long)$retval)".into(),
            ("$entry", Some((parameter, left))) => {
                after = left;
                inner(parameter)?
            }
            // bcc compares as many characters as the literal has.
            ("STRCMP", Some((arguments, left))) => {
                let [literal, subject] = split(arguments, ',', 2)[..] else {
                    return source.error(arguments, "write it as STRCMP(\"literal\", expression)");
                };
                after = left;
                format!("startswith(str({}), {literal})", inner(subject)?)
            }
            ("$pid", _) if pid_is_thread => "$tid".into(),
            ("$tgid" | "$PID", _) => "$pid".into(),
            ("$TID", _) => "$tid".into(),
            ("$COMM", _) => "$comm".into(),
            _ if word.strip_prefix("arg").is_some_and(|number| number.parse::<u8>().is_ok()) => {
                format!("((unsigned long)${word})")
            }
            _ => word.to_string(),
        };
        out.push_str(&replacement);
        // nsdb tells the user's memory from the kernel's by the address.
        rest = after.strip_prefix("@user").or(after.strip_prefix("@kernel")).unwrap_or(after);
    }
    Ok(out + rest)
}
