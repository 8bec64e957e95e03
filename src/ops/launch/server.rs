//! Starts Bazel's server while repositories are fetched.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::Launch;
use crate::bazel::has_server;
use crate::config::Options;
use crate::interrupt::Interrupt;
use crate::tasks::lock;

/// As long as Bazel's own client waits. After that, the build's client takes over the waiting.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct ServerStart {
    state: Mutex<State>,
    interrupt: Interrupt,
}

enum State {
    Planned(Box<Command>),
    Running(Child),
    Over,
}

impl ServerStart {
    pub(super) fn plan(launch: &Launch, options: &Options, interrupt: &Interrupt) -> Self {
        // With the build's startup options the server is not restarted, and `version` looks at no repository.
        let mut command = launch.command_with(&[&launch.line.startup[..], &["version".into()]].concat());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // While a server runs, no tree in its output base is replaced.
        let is_bare =
            |base: &Path| base.join("external").read_dir().map_or(true, |mut trees| trees.next().is_none());
        let is_needed = options.bazel.startup.switch("batch") != Some(true)
            && options.bazel.output_base.as_deref().is_some_and(|base| is_bare(base) && !has_server(base));
        let state = if is_needed { State::Planned(Box::new(command)) } else { State::Over };
        Self { state: Mutex::new(state), interrupt: interrupt.clone() }
    }

    /// Only the first call does anything.
    pub(super) fn begin(&self) {
        let mut state = lock(&self.state);
        if let State::Planned(command) = &mut *state {
            tracing::debug!(program = ?command.get_program(), "starting Bazel's server");
            *state = command.spawn().map_or(State::Over, State::Running);
        }
    }

    /// Waits until the output base is free again. No server is started after this.
    pub(super) fn finish(&self) {
        let State::Running(mut client) = std::mem::replace(&mut *lock(&self.state), State::Over) else {
            return;
        };
        let started = Instant::now();
        while matches!(client.try_wait(), Ok(None))
            && started.elapsed() < PATIENCE
            && self.interrupt.check().is_ok()
        {
            std::thread::sleep(Interrupt::POLL / 10);
        }
        tracing::debug!(waited = ?started.elapsed(), "Bazel's server has started");
    }
}
