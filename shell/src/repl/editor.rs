//! The interactive shell. The editor has a thread of its own, so hits are handled while one types.

use std::borrow::Cow;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use anyhow::Result;
use reedline::*;
use rustix::termios::{LocalModes, OptionalActions, Termios};
use tokio::sync::Notify;

use super::complete::{Completion, complete};
use super::highlight::Highlighting;
use super::next;
use crate::commands::{Outcome, run_line};
use crate::interrupt;
use crate::output::{Console, Style};
use crate::session::Session;
use crate::transcript::{PROMPT, without_prompt};

const HISTORY_LINES: usize = 10_000;
/// How often the editor looks for output to show above the prompt.
const POLL_INTERVAL: Duration = Duration::from_millis(30);
const COMPLETION_PATIENCE: Duration = Duration::from_secs(5);
const MENU: &str = "completions";

enum Input {
    Line(String),
    Complete(String, Sender<Completion>),
    Failed(std::io::Error),
    End,
}

#[derive(Clone)]
struct ToSession(Sender<Input>, Arc<Notify>);

impl ToSession {
    fn send(&self, input: Input) {
        drop(self.0.send(input));
        self.1.notify_one();
    }
}

impl Completer for ToSession {
    fn complete(&mut self, line: &str, cursor: usize) -> CompletionResult {
        let (reply, answer) = channel();
        self.send(Input::Complete(line.get(..cursor).unwrap_or(line).to_string(), reply));
        let Completion { start, candidates } =
            answer.recv_timeout(COMPLETION_PATIENCE).unwrap_or_default();
        let is_first_word = line.get(..start).is_some_and(|before| before.trim().is_empty());
        let suggest = |value| Suggestion {
            value,
            span: Span::new(start, cursor),
            append_whitespace: is_first_word,
            ..Suggestion::default()
        };
        CompletionResult::fresh(candidates.into_iter().map(suggest).collect::<Vec<_>>())
    }
}

impl ExternalOutput for Console {
    fn drain(&mut self) -> std::io::Result<Vec<String>> {
        Ok(self.take())
    }
}

struct PlainPrompt;

impl Prompt for PlainPrompt {
    fn render_prompt_left(&self) -> Cow<'_, str> {
        PROMPT.into()
    }

    fn render_prompt_right(&self) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_indicator(&self, _: PromptEditMode) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_multiline_indicator(&self) -> Cow<'_, str> {
        PROMPT.into()
    }

    fn render_prompt_history_search_indicator(&self, search: PromptHistorySearch) -> Cow<'_, str> {
        format!("(search: {}) ", search.term).into()
    }
}

/// Commands can hold the target's data, so only their owner can read the file.
fn history() -> Option<FileBackedHistory> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let standard = || {
        Some(
            variable("XDG_STATE_HOME")
                .or_else(|| Some(variable("HOME")?.join(".local/state")))?
                .join("nsdb/history"),
        )
    };
    let path = variable("NSDB_HISTORY").or_else(standard)?;
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent()?).ok()?;
    std::fs::OpenOptions::new().append(true).create(true).mode(0o600).open(&path).ok()?;
    FileBackedHistory::with_file(HISTORY_LINES, path).ok()
}

fn edit_lines(
    session: ToSession,
    console: Console,
    may_prompt: Receiver<()>,
    stop: Arc<AtomicBool>,
) {
    let mut keys = default_emacs_keybindings();
    let complete =
        ReedlineEvent::UntilFound(vec![ReedlineEvent::Menu(MENU.into()), ReedlineEvent::MenuNext]);
    keys.add_binding(KeyModifiers::NONE, KeyCode::Tab, complete);
    let menu = ColumnarMenu::default().with_name(MENU).with_marker("");
    let mut editor = Reedline::create()
        .with_edit_mode(Box::new(Emacs::new(keys)))
        .with_completer(Box::new(session.clone()))
        .with_menu(ReedlineMenu::EngineCompleter(Box::new(menu)))
        .with_quick_completions(true)
        .with_partial_completions(true)
        .with_highlighter(Box::new(Highlighting))
        .with_ansi_colors(Style::of(rustix::stdio::stdout()).is_colored)
        .with_external_printer(console)
        .with_poll_interval(POLL_INTERVAL)
        .with_break_signal(stop);
    if let Some(history) = history() {
        editor = editor.with_history(Box::new(history));
    }
    while may_prompt.recv().is_ok() {
        let input = loop {
            match editor.read_line(&PlainPrompt) {
                Ok(Signal::Success(line)) => break Input::Line(line),
                Ok(Signal::CtrlC(_)) => {}
                Ok(_) => break Input::End,
                Err(error) => break Input::Failed(error),
            }
        };
        drop(editor.sync_history());
        session.send(input);
    }
}

/// Puts the terminal back as it was, however the shell ends.
struct SavedTerminal(Termios);

impl Drop for SavedTerminal {
    fn drop(&mut self) {
        let _ = rustix::termios::tcsetattr(rustix::stdio::stdin(), OptionalActions::Now, &self.0);
    }
}

/// While a line is edited, Ctrl-C is a key and a signal has nothing to stop. Once the terminal is
/// cooked again, the signal is meant for the line that is on its way here.
fn settle_interrupt() {
    let terminal = rustix::termios::tcgetattr(rustix::stdio::stdin());
    if terminal.is_ok_and(|terminal| terminal.local_modes.contains(LocalModes::ISIG)) {
        std::thread::sleep(Duration::from_millis(1));
    } else {
        interrupt::acknowledge();
    }
}

pub fn interact(session: &mut Session) -> Result<()> {
    let _saved = SavedTerminal(rustix::termios::tcgetattr(rustix::stdio::stdin())?);
    let ((sender, inputs), (prompt, may_prompt)) = (channel(), channel());
    let (console, stop) = (Console::default(), Arc::new(AtomicBool::new(false)));
    let shared = (ToSession(sender, session.waker()), console.clone(), stop.clone());
    let editor = std::thread::Builder::new()
        .name("editor".into())
        .spawn(move || edit_lines(shared.0, shared.1, may_prompt, shared.2))?;

    let result = 'shell: loop {
        session.output.sink.set_console(Some(console.clone()));
        let _ = prompt.send(());
        let text = loop {
            match next(session, &inputs) {
                Some(Input::Line(text)) => break text,
                Some(Input::Complete(line, reply)) => drop(reply.send(complete(session, &line))),
                Some(Input::Failed(error)) => {
                    break 'shell Err(anyhow::Error::new(error).context("cannot read the terminal"));
                }
                None if !session.must_leave() && !editor.is_finished() => settle_interrupt(),
                Some(Input::End) | None => break 'shell Ok(()),
            }
        };
        session.output.is_echoed =
            console.is_empty() && !text.contains('\n') && without_prompt(&text) == text;
        session.output.sink.set_console(None);
        let has_quit =
            text.lines().any(|line| run_line(session, without_prompt(line), None) == Outcome::Quit);
        session.output.is_echoed = false;
        if has_quit {
            break Ok(());
        }
    };
    stop.store(true, Ordering::Relaxed);
    drop((prompt, inputs));
    // Once the terminal has hung up, the editor may never notice that it should stop.
    if rustix::termios::isatty(rustix::stdio::stdin()) {
        drop(editor.join());
    }
    session.output.sink.set_console(None);
    result
}
