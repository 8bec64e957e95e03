//! All that the program prints: results on standard output, and everything else on standard error.

mod board;
mod screen;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::{Arc, Mutex, MutexGuard, Once};
use std::{env, thread};

use anyhow::Context as _;
use console::style;
use serde::Serialize;

pub(super) use self::screen::outcome_name;
use self::screen::{Detail, Mode, Screen, TICK};
use crate::config::{OutputFlags, When};
use crate::report::{Event, Reporter};
use crate::tasks::lock;

/// `Auto` means on a capable terminal, unless the variable `veto` is set.
fn holds(when: When, veto: &str) -> bool {
    match when {
        When::Yes => true,
        When::No => false,
        When::Auto => {
            env::var_os(veto).is_none_or(|value| value.is_empty())
                && env::var_os("TERM").is_some_and(|name| name != "dumb")
                && io::stderr().is_terminal()
        }
    }
}

#[derive(Clone)]
pub(super) struct Console {
    json: bool,
    verbose: bool,
    screen: Arc<Mutex<Screen>>,
}

impl Console {
    pub(super) fn new(flags: OutputFlags) -> Self {
        Self::with_detail(flags, Detail::Work)
    }

    /// What follows is Bazel's output, which is what the user came for.
    pub(super) fn for_launcher(flags: OutputFlags) -> Self {
        Self::with_detail(flags, Detail::Progress)
    }

    fn with_detail(flags: OutputFlags, usual: Detail) -> Self {
        let detail = if flags.verbose { Detail::All } else { usual };
        console::set_colors_enabled_stderr(holds(flags.color, "NO_COLOR"));
        let mode = match flags {
            OutputFlags { quiet: true, .. } => Mode::Quiet,
            _ if holds(flags.curses, "CI") => Mode::Bars,
            _ => Mode::Lines,
        };
        Self {
            json: flags.json,
            verbose: flags.verbose,
            screen: Arc::new(Mutex::new(Screen::new(mode, detail))),
        }
    }

    pub(super) fn reporter(&self) -> Reporter {
        let (console, ticker) = (self.clone(), Once::new());
        Reporter::new(move |event| {
            let mut screen = console.screen();
            screen.show(event);
            if screen.is_busy() {
                ticker.call_once(|| console.start_ticking());
            }
        })
    }

    /// Without the thread, lines would still come out in the end.
    fn start_ticking(&self) {
        let console = self.clone();
        let _ = thread::Builder::new().name("progress".into()).spawn(move || {
            loop {
                thread::sleep(TICK);
                console.screen().tick();
            }
        });
    }

    fn screen(&self) -> MutexGuard<'_, Screen> {
        lock(&self.screen)
    }

    pub(super) fn wants_json(&self) -> bool {
        self.json
    }

    pub(super) fn is_verbose(&self) -> bool {
        self.verbose
    }

    /// Writes to standard output, adding no newline. A reader that has had enough, like `head`, is no error.
    pub(super) fn print(&self, text: impl AsRef<[u8]>) -> anyhow::Result<()> {
        self.settle();
        let mut stdout = io::stdout().lock();
        match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write to standard output"),
        }
    }

    pub(super) fn print_json(&self, value: &impl Serialize) -> anyhow::Result<()> {
        self.print(serde_json::to_string_pretty(value)? + "\n")
    }

    /// Prints whichever form of a result the user asked for.
    pub(super) fn print_either(&self, json: &impl Serialize, text: impl AsRef<[u8]>) -> anyhow::Result<()> {
        if self.json { self.print_json(json) } else { self.print(text) }
    }

    pub(super) fn error(&self, message: impl Display) {
        let mut screen = self.screen();
        screen.say(style("error:").red(), message);
        screen.settle();
    }

    pub(super) fn warn(&self, message: impl Display) {
        self.screen().show(Event::Warning(&message.to_string()));
    }

    pub(super) fn note(&self, message: impl Display) {
        self.screen().note(message);
    }

    /// Writes whole lines of the log.
    pub(super) fn log(&self, lines: &str) {
        self.screen().add_lines(lines);
    }

    /// Ends the progress display with a count of the outcomes.
    pub(super) fn summarize(&self) {
        self.screen().summarize();
    }

    pub(super) fn settle(&self) {
        self.screen().settle();
    }
}
