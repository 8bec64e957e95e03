//! Standard error: lines that stay, and below them the board, which is drawn again and again.

use std::collections::HashSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use console::{StyledObject, Term, style};

use super::board::{Board, keep_end};
use crate::cli::values::{counted, human_duration};
use crate::report::{Event, Outcome};

/// How often the board is drawn, and the longest that a line waits to be written.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// How often a log hears of slow jobs.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// A program's output is passed on in whole lines, unless one is longer than this.
const MAX_PARTIAL_LINE: usize = 8192;

/// The failures that get a line as they happen. The errors follow at the end.
const MAX_FAILED_LINES: usize = 5;

const VERB_WIDTH: usize = 10;
const MIN_NAME_WIDTH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// Only warnings and errors.
    Quiet,
    Lines,
    Bars,
}

/// Which events leave a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Detail {
    /// Only warnings.
    Progress,
    /// All but hits and rules that always run, which are counted.
    Work,
    All,
}

pub(super) struct Screen {
    mode: Mode,
    detail: Detail,
    board: Board,
    started: Instant,
    /// Whole lines, which wait for the next drawing of the board.
    pending: Vec<u8>,
    partial_output: Vec<u8>,
    last_heartbeat: Instant,
    /// Whether slow work has begun since the screen last settled.
    busy: bool,
    rows_drawn: usize,
    tally: Vec<(Outcome, usize)>,
    failed: usize,
    /// Each is shown once, though a command may open its workspace several times.
    warnings: HashSet<String>,
    /// The first line that was held back. It is shown if no other outcome follows.
    held_back: Option<String>,
    /// Of the terminal, when it was last looked at. A log has no limit.
    columns: Option<usize>,
}

pub(in crate::cli) fn outcome_name(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::UpToDate => "up to date",
        Outcome::Hit => "hit",
        Outcome::RemoteHit => "remote hit",
        Outcome::Fetched => "fetched",
        Outcome::Overridden => "overridden",
    }
}

impl Screen {
    pub(super) fn new(mode: Mode, detail: Detail) -> Self {
        let now = Instant::now();
        Self {
            mode,
            detail,
            board: Board::default(),
            started: now,
            pending: Vec::new(),
            partial_output: Vec::new(),
            last_heartbeat: now,
            busy: false,
            rows_drawn: 0,
            tally: Vec::new(),
            failed: 0,
            warnings: HashSet::new(),
            held_back: None,
            columns: (mode == Mode::Bars).then(|| Term::stderr().size().1.into()),
        }
    }

    /// Whether it needs [`Self::tick`] to be called.
    pub(super) fn is_busy(&self) -> bool {
        self.busy
    }

    pub(super) fn show(&mut self, event: Event<'_>) {
        if self.mode == Mode::Quiet && !matches!(event, Event::Warning(_)) {
            return;
        }
        self.board.update(event);
        match event {
            Event::Started { .. } => self.busy = true,
            _ if self.detail == Detail::Progress && !matches!(event, Event::Warning(_)) => {}
            Event::Finished { job, outcome, is_local, elapsed } => {
                let is_news = outcome == Outcome::Fetched && !is_local;
                self.finished(job, outcome, elapsed, is_news || self.detail == Detail::All);
            }
            Event::Failed { job } => {
                self.failed += 1;
                if self.detail == Detail::All || self.failed <= MAX_FAILED_LINES {
                    self.add_lines(&self.last_line(style("failed").red().bold(), job, ""));
                }
            }
            Event::Print { location, text } => {
                self.say(style("print:").magenta(), format_args!("{location}: {text}"))
            }
            Event::Output(bytes) => self.pass_on(bytes),
            Event::Note(text) => self.note(text),
            Event::Warning(text) => {
                if self.warnings.insert(text.to_owned()) {
                    self.say(style("warning:").yellow(), text);
                }
            }
            Event::Planned(_) | Event::Status { .. } | Event::Transfer { .. } | Event::Stopped { .. } => {}
        }
    }

    fn finished(&mut self, job: &str, outcome: Outcome, elapsed: Duration, is_shown: bool) {
        let is_first = self.tally.is_empty();
        match self.tally.iter_mut().find(|(counted, _)| *counted == outcome) {
            Some((_, count)) => *count += 1,
            None => self.tally.push((outcome, 1)),
        }
        if !is_shown && !is_first {
            return;
        }
        let verb = style(outcome_name(outcome));
        let verb = if outcome == Outcome::Fetched { verb.green().bold() } else { verb.green() };
        let ending =
            if elapsed.as_millis() == 0 { String::new() } else { format!(" in {}", human_duration(elapsed)) };
        let line = self.last_line(verb, job, &ending);
        if is_shown { self.add_lines(&line) } else { self.held_back = Some(line) }
    }

    /// A repository's last line.
    fn last_line(&self, verb: StyledObject<&str>, job: &str, ending: &str) -> String {
        let width = self
            .columns
            .map(|columns| columns.saturating_sub(VERB_WIDTH + 2 + ending.len()).max(MIN_NAME_WIDTH));
        let short = width.map(|width| keep_end(job, width));
        format!("{:>VERB_WIDTH$} {}{ending}\n", verb.for_stderr(), short.as_deref().unwrap_or(job))
    }

    pub(super) fn add_lines(&mut self, lines: &str) {
        self.pending.extend(lines.as_bytes());
        if !self.busy {
            self.write();
        }
    }

    pub(super) fn note(&mut self, text: impl Display) {
        if self.mode != Mode::Quiet {
            self.say(style("note:").cyan(), text);
        }
    }

    pub(super) fn say(&mut self, label: StyledObject<&str>, text: impl Display) {
        let _ = writeln!(self.pending, "{} {text}", label.bold().for_stderr());
        if !self.busy {
            self.write();
        }
    }

    fn pass_on(&mut self, bytes: &[u8]) {
        self.partial_output.extend(bytes);
        let whole = self.partial_output.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        self.pending.extend(self.partial_output.drain(..whole));
        if self.partial_output.len() > MAX_PARTIAL_LINE {
            self.end_partial_output();
        }
        if !self.busy || self.pending.len() > MAX_PARTIAL_LINE {
            self.write();
        }
    }

    fn end_partial_output(&mut self) {
        if !self.partial_output.is_empty() {
            self.pending.append(&mut self.partial_output);
            self.pending.push(b'\n');
        }
    }

    /// Counts the outcomes so far in one line, unless there is only one.
    pub(super) fn summarize(&mut self) {
        let (tally, failed) = (std::mem::take(&mut self.tally), std::mem::take(&mut self.failed));
        let total = failed + tally.iter().map(|(_, count)| count).sum::<usize>();
        self.pending.extend(self.held_back.take().filter(|_| total == 1).unwrap_or_default().as_bytes());
        if total > 1 && self.mode != Mode::Quiet {
            let mut parts: Vec<_> = tally
                .into_iter()
                .map(|(outcome, count)| format!("{count} {}", outcome_name(outcome)))
                .collect();
            parts.extend((failed > 0).then(|| format!("{failed} failed")));
            let total = style(counted(total, "repository", "repositories")).bold().for_stderr();
            let _ = writeln!(
                self.pending,
                "{total} in {}: {}",
                human_duration(self.started.elapsed()),
                parts.join(", ")
            );
        }
        self.settle();
        (self.board, self.started) = (Board::default(), Instant::now());
    }

    pub(super) fn tick(&mut self) {
        if !self.busy {
            return;
        }
        if self.mode == Mode::Lines && self.last_heartbeat.elapsed() >= HEARTBEAT {
            self.last_heartbeat = Instant::now();
            for line in self.board.slow_jobs(HEARTBEAT / 2) {
                let _ = writeln!(self.pending, "{:>VERB_WIDTH$} {line}", "running");
            }
        }
        self.write();
    }

    /// Writes what is pending and takes the board away, so that others can use the terminal.
    pub(super) fn settle(&mut self) {
        self.busy = false;
        self.end_partial_output();
        self.write();
    }

    /// In a single call, so that the terminal does not flicker.
    fn write(&mut self) {
        let mut bytes = std::mem::take(&mut self.pending);
        if self.rows_drawn > 0 {
            let erase = format!("\r\x1b[{}A\x1b[J", std::mem::take(&mut self.rows_drawn));
            bytes.splice(..0, erase.bytes());
        }
        if self.mode == Mode::Bars && self.busy {
            let (rows, columns) = Term::stderr().size();
            self.columns = Some(columns.into());
            for line in self.board.frame(rows.into(), columns.into(), self.started.elapsed()) {
                let _ = writeln!(bytes, "{line}");
                self.rows_drawn += 1;
            }
        }
        // With nobody left to read it, the work is still worth finishing.
        let _ = io::stderr().write_all(&bytes);
    }
}
