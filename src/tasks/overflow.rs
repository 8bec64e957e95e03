//! Ends the process with a clear error where it would die of a stack overflow.
//!
//! The `starlark` crate hashes, quotes and freezes values by recursion, and has no hook that could
//! count the depth. So a loop that nests a tuple a million deep can be stopped only here. The cache
//! and the output base take this as they take a kill.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use super::{LINEAGE, STACK_SIZE};

/// How far from the end of a stack, as we reckon it, the fault may be.
const MARGIN: usize = 1 << 20;

const SIGNALS: [c_int; 2] = [libc::SIGSEGV, libc::SIGBUS];

/// What handled each of them before.
static EARLIER: OnceLock<[libc::sigaction; 2]> = OnceLock::new();

thread_local! {
    /// 0 on a thread that runs no Starlark.
    static STACK_END: Cell<usize> = const { Cell::new(0) };
}

/// To be called first on a thread with a stack of [`STACK_SIZE`].
pub(super) fn note_stack() {
    let marker = 0_u8;
    STACK_END.set((&raw const marker).addr().saturating_sub(STACK_SIZE));
}

/// Whether this is the panic by which the arena of Starlark's values says that the system has refused it memory.
pub(super) fn is_lack_of_memory(payload: &(dyn Any + Send)) -> bool {
    payload.downcast_ref::<&str>() == Some(&"out of memory")
}

/// It takes over signals and the panic hook of the whole process, so only the command calls it.
pub(crate) fn report_stack_overflows() {
    EARLIER.get_or_init(|| {
        // The task's error tells of a lack of memory, which is no bug to report.
        let earlier_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !is_lack_of_memory(panic.payload()) {
                earlier_hook(panic);
            }
        }));
        SIGNALS.map(|signal| {
            // SAFETY: all zeros are a valid `sigaction`. The standard library gives each thread a stack for signals.
            unsafe {
                let [mut action, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
                action.sa_sigaction = handle as *const () as usize;
                action.sa_flags = libc::SA_ONSTACK | libc::SA_SIGINFO;
                libc::sigaction(signal, &action, &mut earlier);
                earlier
            }
        })
    });
}

/// It neither allocates nor locks.
extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: with `SA_SIGINFO` the kernel passes a valid `siginfo_t`.
    let (address, end) = (unsafe { (*info).si_addr() }.addr(), STACK_END.get());
    if end == 0 || address.abs_diff(end) > MARGIN {
        // The fault comes again, and is handled as it was before.
        let earlier = EARLIER.get().and_then(|all| all.get(usize::from(signal != SIGNALS[0])));
        // SAFETY: both are safe in a handler, and `earlier` came from the kernel.
        unsafe {
            match earlier {
                Some(earlier) => _ = libc::sigaction(signal, earlier, std::ptr::null_mut()),
                None => _ = libc::signal(signal, libc::SIG_DFL),
            }
        }
        return;
    }
    let say = |text: &str| _ = rustix::io::write(std::io::stderr(), text.as_bytes());
    say("\nerror: ");
    LINEAGE.with(|lineage| {
        if let Some(task) = lineage.try_borrow().ok().as_ref().and_then(|lineage| lineage.task.as_ref()) {
            say(&task.name);
            say(": ");
        }
    });
    say(
        "a Starlark value nests too deeply to be hashed, quoted or frozen; look for a loop that wraps a value in itself\n",
    );
    // SAFETY: it is safe in a handler.
    unsafe { libc::_exit(1) }
}
