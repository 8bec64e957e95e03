//! What is under way, and how that looks in a few lines.
//!
//! `indicatif` is not used: it draws a bar for each job, and the bars only on a terminal. Here dozens of jobs
//! share a few rows, and the same state gives a log its lines about slow jobs.

use std::time::{Duration, Instant};

use console::{Alignment, measure_text_width, pad_str, style, truncate_str};
use indexmap::IndexMap;

use crate::cli::values::{human_duration, human_size};
use crate::report::Event;

const MAX_JOB_ROWS: usize = 8;
/// Below this many columns bars do not fit beside the names.
const NARROW: usize = 80;

#[derive(Default)]
pub(super) struct Board {
    planned: usize,
    finished: usize,
    failed: usize,
    received: u64,
    /// Oldest first, so that rows keep their order and the slow ones rise.
    jobs: IndexMap<String, Job>,
}

struct Job {
    started: Instant,
    status: String,
    /// Bytes done and expected, by URL.
    transfers: IndexMap<String, (u64, Option<u64>)>,
}

impl Board {
    pub(super) fn update(&mut self, event: Event<'_>) {
        match event {
            Event::Planned(count) => self.planned += count,
            Event::Finished { .. } => self.finished += 1,
            Event::Failed { .. } => self.failed += 1,
            Event::Started { job } => {
                let state =
                    Job { started: Instant::now(), status: String::new(), transfers: IndexMap::new() };
                self.jobs.insert(job.to_owned(), state);
            }
            Event::Stopped { job } => drop(self.jobs.shift_remove(job)),
            Event::Status { job, text } => {
                if let Some(job) = self.jobs.get_mut(job) {
                    job.status = text.replace(char::is_control, " ");
                }
            }
            Event::Transfer { job, url, done, total } => {
                if let Some(job) = self.jobs.get_mut(job) {
                    let (before, _) = job.transfers.insert(url.to_owned(), (done, total)).unwrap_or_default();
                    self.received += done.saturating_sub(before);
                }
            }
            Event::Print { .. } | Event::Output(_) | Event::Note(_) | Event::Warning(_) => {}
        }
    }

    /// The lines to draw on a terminal of this size. None of them wraps.
    pub(super) fn frame(&self, rows: usize, columns: usize, elapsed: Duration) -> Vec<String> {
        let shown = self.jobs.len().min(MAX_JOB_ROWS).min(rows.saturating_sub(3));
        let name_width = (columns / 2).min(56);
        let mut lines = vec![self.heading(columns, elapsed)];
        for (name, job) in self.jobs.iter().take(shown) {
            let name = keep_end(name, name_width);
            let activity = match job.progress() {
                Some((done, Some(total))) if columns < NARROW => format!("{:>3}%", share(done, total, 100)),
                Some((done, Some(total))) => format!("{} {}", bar(done, total, 10), job.activity()),
                _ => job.activity(),
            };
            lines.push(format!(
                "  {} {} {activity}",
                pad_str(&name, name_width, Alignment::Left, None),
                style(format!("{:>3} s", job.started.elapsed().as_secs())).dim().for_stderr(),
            ));
        }
        if shown < self.jobs.len() {
            lines.push(
                style(format!("  and {} more", self.jobs.len() - shown)).dim().for_stderr().to_string(),
            );
        }
        lines.iter().map(|line| truncate_str(line, columns.saturating_sub(1), "…").into_owned()).collect()
    }

    fn heading(&self, columns: usize, elapsed: Duration) -> String {
        let done = self.finished + self.failed;
        let total = self.planned.max(done + self.jobs.len());
        let bar = bar(done as u64, total as u64, (columns / 5).min(30));
        let mut heading = format!("{bar} {done}/{total}, {} s", elapsed.as_secs());
        if self.received > 0 {
            heading += &format!(", {}", human_size(self.received));
        }
        if self.failed > 0 {
            heading += &format!(", {}", style(format!("{} failed", self.failed)).red().for_stderr());
        }
        heading
    }

    /// For a log, which would otherwise be silent during a long download.
    pub(super) fn slow_jobs(&self, at_least: Duration) -> impl Iterator<Item = String> {
        let slow = self.jobs.iter().filter(move |(_, job)| job.started.elapsed() >= at_least);
        slow.take(MAX_JOB_ROWS).map(|(name, job)| {
            let line = format!("{name} for {}: {}", human_duration(job.started.elapsed()), job.activity());
            line.trim_end_matches(": ").to_owned()
        })
    }
}

impl Job {
    /// The sum of its transfers, while any is incomplete.
    fn progress(&self) -> Option<(u64, Option<u64>)> {
        let done = self.transfers.values().map(|(done, _)| done).sum();
        let total = self.transfers.values().try_fold(0_u64, |sum, (_, total)| sum.checked_add((*total)?));
        (total != Some(done)).then_some((done, total))
    }

    fn activity(&self) -> String {
        match self.progress() {
            Some((done, Some(total))) => format!("{}/{}", human_size(done), human_size(total)),
            Some((done, None)) => format!("{} {}", human_size(done), self.status),
            None => self.status.clone(),
        }
    }
}

/// How many of `parts` are done.
fn share(done: u64, total: u64, parts: usize) -> usize {
    (u128::from(done.min(total)) * parts as u128).checked_div(total.into()).unwrap_or(0) as usize
}

fn bar(done: u64, total: u64, width: usize) -> String {
    let filled = share(done, total, width);
    let (full, empty) = ("━".repeat(filled), "─".repeat(width - filled));
    format!("{}{}", style(full).cyan().for_stderr(), style(empty).dim().for_stderr())
}

/// Canonical names differ at their ends.
pub(super) fn keep_end(name: &str, width: usize) -> String {
    if measure_text_width(name) <= width {
        return name.to_owned();
    }
    let surplus = (name.chars().count() + 1).saturating_sub(width);
    ['…'].into_iter().chain(name.chars().skip(surplus)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy_board() -> Board {
        let mut board = Board::default();
        board.update(Event::Planned(300));
        for index in 0..64 {
            let job = &format!("@@rules_rust++crate+crates__a_crate_with_a_long_name_{index}");
            board.update(Event::Started { job });
            board.update(Event::Status { job, text: &"two\nlines 語 ".repeat(20) });
            board.update(Event::Transfer { job, url: "u", done: 1024 * (1 + index % 2), total: Some(2048) });
        }
        board
    }

    #[test]
    fn a_frame_fits_any_terminal() {
        let board = busy_board();
        for (rows, columns) in [(3, 5), (5, 20), (24, 40), (24, 80), (60, 250)] {
            let frame = board.frame(rows, columns, Duration::ZERO);
            assert!(frame.len() < rows, "{frame:?}");
            assert!(
                frame.iter().all(|line| measure_text_width(line) < columns && !line.contains('\n')),
                "{frame:?}"
            );
        }
    }

    #[test]
    fn a_frame_shows_the_oldest_jobs_and_counts_the_rest() {
        let frame = busy_board().frame(24, 80, Duration::ZERO).join("\n");
        for part in ["0/300", "96.0 KiB", "long_name_0", "1.0 KiB/2.0 KiB", "two lines", "and 56 more"] {
            assert!(frame.contains(part), "no {part} in\n{frame}");
        }
    }
}
