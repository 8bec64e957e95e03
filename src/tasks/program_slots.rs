//! Keeps the programs that compute to a few for each core. One that waits, as for the network, does not count.

use std::io;
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use super::{core_count, lock, wait_a_moment};
use crate::interrupt::Interrupt;

/// A second program fills the gaps in which the first waits for the disk, or for its own children to start.
const PROGRAMS_PER_CORE: usize = 2;

const SAMPLING_PERIOD: Duration = Duration::from_millis(40);

/// One sample may fall between two steps of a script.
const SAMPLES_UNTIL_IDLE: u8 = 2;

static COMPUTING: Mutex<usize> = Mutex::new(0);
static SLOT_IS_FREE: Condvar = Condvar::new();

/// The right to run one program.
pub(crate) struct ProgramSlot {
    is_counted: bool,
    idle_samples: u8,
    sampled: Instant,
}

impl ProgramSlot {
    pub(crate) fn take(interrupt: &Interrupt) -> io::Result<Self> {
        let mut computing = lock(&COMPUTING);
        while *computing >= PROGRAMS_PER_CORE * core_count() {
            interrupt.check()?;
            computing = wait_a_moment(&SLOT_IS_FREE, computing);
        }
        *computing += 1;
        Ok(Self { is_counted: true, idle_samples: 0, sampled: Instant::now() })
    }

    /// Call it now and then while the program runs, so that it counts only while it computes.
    pub(crate) fn follow(&mut self, process: u32) {
        if self.sampled.elapsed() < SAMPLING_PERIOD {
            return;
        }
        self.sampled = Instant::now();
        self.idle_samples = if is_computing(process) { 0 } else { self.idle_samples.saturating_add(1) };
        self.set_counted(self.idle_samples < SAMPLES_UNTIL_IDLE);
    }

    fn set_counted(&mut self, is_counted: bool) {
        match (std::mem::replace(&mut self.is_counted, is_counted), is_counted) {
            (false, true) => *lock(&COMPUTING) += 1,
            (true, false) => {
                *lock(&COMPUTING) -= 1;
                SLOT_IS_FREE.notify_one();
            }
            _ => {}
        }
    }
}

impl Drop for ProgramSlot {
    fn drop(&mut self) {
        self.set_counted(false);
    }
}

/// Whether a thread of the process or of a descendant is running or using the disk. Only Linux tells, so elsewhere
/// the slots only pace the starts.
fn is_computing(process: u32) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads.map(|thread| thread.path()).any(|thread| {
        let read = |name| std::fs::read_to_string(thread.join(name)).unwrap_or_default();
        read("stat").rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['R', 'D']))
            || read("children").split_whitespace().flat_map(str::parse).any(is_computing)
    })
}
