//! Words that may be shortened to any unique prefix.

use crate::did_you_mean;

/// The one of `choices` that `word` equals or begins; `what` names them in the error.
pub fn complete_word<'c>(word: &str, choices: &[&'c str], what: &str) -> Result<&'c str, String> {
    let word = word.to_ascii_lowercase();
    let begun: Vec<&str> = choices.iter().copied().filter(|c| c.starts_with(&word)).collect();
    match (begun.iter().find(|choice| **choice == word), &begun[..]) {
        (Some(choice), _) | (None, [choice]) => Ok(choice),
        (None, []) => Err(format!("unknown {what} `{word}`{}", did_you_mean(&word, choices))),
        _ => Err(format!("`{word}` is ambiguous: {}", begun.join(", "))),
    }
}
