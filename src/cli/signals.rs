//! Ctrl-C and SIGTERM: the first asks the work to stop, and a second ends the process at once.

use std::ffi::c_int;
use std::io;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::low_level;

use crate::interrupt::Interrupt;

const SIGNALS: [c_int; 3] = [SIGINT, SIGTERM, SIGHUP];

/// `timeout` signals the process and then its group. Two signals this close are one request.
const ECHO_MILLISECONDS: u64 = 100;

#[derive(Clone)]
pub(super) struct Signals(Arc<State>);

struct State {
    interrupt: Interrupt,
    started: Instant,
    /// The first signal, or 0.
    received: AtomicI32,
    /// In milliseconds since `started`.
    received_at: AtomicU64,
    /// The process that gets the signals in our place, or 0.
    child: AtomicI32,
    /// The last signal that came while there was one, or 0.
    passed_on: AtomicI32,
    /// Whether SIGHUP has another meaning than to stop.
    ignores_hangups: AtomicBool,
}

impl Signals {
    pub(super) fn install(interrupt: Interrupt) -> io::Result<Self> {
        crate::tasks::report_stack_overflows();
        let state = Arc::new(State {
            interrupt,
            started: Instant::now(),
            received: AtomicI32::new(0),
            received_at: AtomicU64::new(u64::MAX),
            child: AtomicI32::new(0),
            passed_on: AtomicI32::new(0),
            ignores_hangups: AtomicBool::new(false),
        });
        // A write past `ulimit -f` then fails with an error. Unlike ignoring the signal, a handler is not inherited.
        if !is_ignored(SIGXFSZ) {
            // SAFETY: the handler does nothing.
            unsafe { low_level::register(SIGXFSZ, || ()) }?;
        }
        for signal in SIGNALS {
            // As under `nohup`.
            if signal == SIGHUP && is_ignored(signal) {
                continue;
            }
            let state = Arc::clone(&state);
            // SAFETY: the handler uses only atomics and calls that are safe in one. It takes no lock.
            unsafe { low_level::register(signal, move || state.handle(signal)) }?;
        }
        Ok(Self(state))
    }

    /// A server reads its configuration again on SIGHUP, and goes on.
    pub(super) fn leave_hangups_alone(&self) {
        self.0.ignores_hangups.store(true, SeqCst);
    }

    /// Runs a program to its end, and leaves it to that program what signals mean meanwhile.
    pub(super) fn run_child(&self, command: &mut Command) -> io::Result<ExitStatus> {
        self.run_child_until(command, Child::wait)
    }

    /// Like [`Self::run_child`], but only until `wait` returns.
    pub(super) fn run_child_until<T>(
        &self,
        command: &mut Command,
        wait: impl FnOnce(&mut Child) -> io::Result<T>,
    ) -> io::Result<T> {
        self.0.interrupt.check()?;
        let mut child = command.spawn()?;
        self.0.child.store(child.id().cast_signed(), SeqCst);
        match self.0.received.swap(0, SeqCst) {
            0 => {}
            while_starting => {
                self.0.passed_on.store(while_starting, SeqCst);
                send(child.id().cast_signed(), while_starting);
            }
        }
        let status = wait(&mut child);
        self.0.child.store(0, SeqCst);
        status
    }

    /// Lets signals end the process again, and dies of any that has come, even for a child.
    pub(super) fn give_back(self) {
        for signal in SIGNALS.into_iter().filter(|signal| !is_ignored(*signal)) {
            // SAFETY: takes only numbers.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        self.0.received.fetch_max(self.0.passed_on.load(SeqCst), SeqCst);
        self.die_if_received();
    }

    /// If a signal stopped the work, dies of it, by which a shell knows to stop its script too.
    pub(super) fn die_if_received(&self) {
        match self.0.received.load(SeqCst) {
            0 => {}
            signal => die_of(signal),
        }
    }
}

impl State {
    fn handle(&self, signal: c_int) {
        if signal == SIGHUP && self.ignores_hangups.load(SeqCst) {
            return;
        }
        let child = self.child.load(SeqCst);
        if child != 0 {
            self.passed_on.store(signal, SeqCst);
            // A terminal's Ctrl-C has reached the whole group already.
            if signal != SIGINT || !is_in_foreground() {
                send(child, signal);
            }
            return;
        }
        let now = self.started.elapsed().as_millis() as u64;
        if now.saturating_sub(self.received_at.fetch_min(now, SeqCst)) > ECHO_MILLISECONDS {
            die_of(signal);
        }
        self.received.store(signal, SeqCst);
        self.interrupt.trigger();
    }
}

fn die_of(signal: c_int) {
    let _ = low_level::emulate_default_handler(signal);
    low_level::exit(128 + signal);
}

fn send(process: libc::pid_t, signal: c_int) {
    // SAFETY: takes only numbers.
    unsafe { libc::kill(process, signal) };
}

fn is_in_foreground() -> bool {
    // SAFETY: both calls take only numbers.
    (0..=2).any(|stream| unsafe { libc::tcgetpgrp(stream) == libc::getpgrp() })
}

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and without a new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
