//! Transcripts: the text of a session, which can be run again and checked.

mod log;
mod matching;

pub use log::Log;
pub use matching::{matches, reconciled};

pub const PROMPT: &str = "(nsdb) ";
const PROMPTS: [&str; 5] = ["(nsdb)", "(gdb)", "(pdb)", "(lldb)", "(dlv)"];
const PROGRAM_HEADER: &str = "# program: ";
const PROCESS_HEADER: &str = "# process: ";

#[derive(Default)]
pub struct Transcript {
    /// The command line of the program that it was made with.
    pub program: Option<String>,
    /// The name of the process that it was made with.
    pub process: Option<String>,
    /// The lines before the first command.
    pub preamble: Vec<String>,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub command: String,
    /// Counted from 1.
    pub line: usize,
    pub output: Vec<String>,
    /// The comments and blank lines after the output.
    pub trailer: Vec<String>,
}

fn after_prompt(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let rest = PROMPTS.iter().find_map(|prompt| {
        line.get(..prompt.len())
            .filter(|start| start.eq_ignore_ascii_case(prompt))
            .map(|_| &line[prompt.len()..])
    })?;
    rest.chars().next().is_none_or(char::is_whitespace).then(|| rest.trim())
}

/// The command on a line that was pasted with its prompt.
pub fn without_prompt(line: &str) -> &str {
    after_prompt(line).unwrap_or(line)
}

fn is_comment(line: &str) -> bool {
    line.trim_start()
        .strip_prefix('#')
        .is_some_and(|rest| rest.chars().next().is_none_or(char::is_whitespace))
}

impl Transcript {
    /// Without any of nsdb's own prompts, the text is a plain script and each line is a command.
    pub fn parse(text: &str) -> Transcript {
        let has_prompts = text
            .lines()
            .any(|line| line.trim_start().to_ascii_lowercase().starts_with(PROMPT.trim_end()));
        let mut transcript = Transcript::default();
        for (line, text) in (1..).zip(text.lines().map(str::trim_end)) {
            let command = after_prompt(text)
                .or((!has_prompts && !text.is_empty() && !text.trim_start().starts_with('#'))
                    .then(|| text.trim()));
            match (command, transcript.steps.last_mut()) {
                (Some(command), _) => transcript.steps.push(Step {
                    command: command.into(),
                    line,
                    output: Vec::new(),
                    trailer: Vec::new(),
                }),
                (None, Some(step)) if text.is_empty() || is_comment(text) || !has_prompts => {
                    step.trailer.push(text.into())
                }
                (None, Some(step)) => step.output.push(text.into()),
                (None, None) => {
                    let normal = text.split_whitespace().collect::<Vec<_>>().join(" ");
                    let header = |name: &str| {
                        normal
                            .get(..name.len())
                            .filter(|start| start.eq_ignore_ascii_case(name))
                            .and(text.split_once(':'))
                            .map(|(_, value)| value.trim().to_string())
                    };
                    transcript.program = transcript.program.take().or(header(PROGRAM_HEADER));
                    transcript.process = transcript.process.take().or(header(PROCESS_HEADER));
                    transcript.preamble.push(text.into());
                }
            }
        }
        transcript
    }

    pub fn to_text(&self) -> String {
        let step = |step: &Step| {
            [
                vec![format!("{PROMPT}{}", step.command).trim_end().to_string()],
                step.output.clone(),
                step.trailer.clone(),
            ]
            .concat()
        };
        self.preamble
            .iter()
            .cloned()
            .chain(self.steps.iter().flat_map(step))
            .map(|line| line + "\n")
            .collect()
    }
}

/// Output as the lines of a transcript, where none may pass for a prompt or a comment.
fn output_lines(output: &str) -> Vec<String> {
    let disguised = |line: &str| match after_prompt(line).is_some() || is_comment(line) {
        true => format!("[..]{}", &line.trim_start()[1..]),
        false => line.to_string(),
    };
    output.lines().map(str::trim_end).filter(|line| !line.is_empty()).map(disguised).collect()
}
