use crate::{Command, Numbered};

/// One line: a command, and what is selected before it runs.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Statement {
    /// The N of `goroutine N`.
    pub goroutine: Option<Numbered>,
    pub command: Option<Command>,
}
