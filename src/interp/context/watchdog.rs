//! Ends a rule's program if this process is killed, and so cannot end it itself.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use rustix::process::Pid;

/// The pipe ends only when this process does. The last line names the process group, unless that is the shell's own.
const SCRIPT: &str = r#"group=$$; while read -r line; do group=$line; done; kill -9 -"$group""#;

static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| File::open("/dev/tty").is_ok());

/// A shell that waits for this process to die. Dropping it calls it off.
pub(super) struct Watchdog(Child);

impl Watchdog {
    /// It shares `lock`, so that the next fetch in this output base starts only once the program has been ended.
    pub(super) fn start(lock: &File) -> io::Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT]).env_clear().current_dir("/").process_group(0);
        command.stdin(Stdio::piped()).stdout(lock.try_clone()?).stderr(Stdio::null()).spawn().map(Self)
    }

    /// The process group for the program to join, if it needs no session of its own. Starting one takes a `fork`,
    /// which in a process of our size costs more than most programs do.
    pub(super) fn shared_group(&self) -> Option<Pid> {
        (!*HAS_TERMINAL).then(|| Pid::from_child(&self.0))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Gives `command` no terminal to prompt on, and a process group that the watchdog knows before the program runs.
/// It must be spawned while the watchdog lives.
pub(super) fn detach(command: &mut Command, watchdog: Option<&Watchdog>) {
    if let Some(group) = watchdog.and_then(Watchdog::shared_group) {
        command.process_group(group.as_raw_nonzero().get());
        return;
    }
    let pipe = watchdog.and_then(|watchdog| watchdog.0.stdin.as_ref()).map(AsRawFd::as_raw_fd);
    let enlist = move || {
        let group = rustix::process::setsid()?;
        if let Some(pipe) = pipe {
            let mut line = io::Cursor::new([0; 16]);
            writeln!(line, "{}", group.as_raw_nonzero())?;
            // SAFETY: the watchdog keeps the descriptor open.
            let pipe = unsafe { BorrowedFd::borrow_raw(pipe) };
            rustix::io::write(pipe, &line.get_ref()[..line.position() as usize])?;
        }
        Ok(())
    };
    // SAFETY: between fork and exec it makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(enlist) };
}
