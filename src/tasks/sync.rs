//! Locks and flags for data that stays sound even if a thread panicked while it held them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::interrupt::Interrupt;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for a notification, but returns in time to look for an interrupt.
pub(crate) fn wait_a_moment<'a, T>(changed: &Condvar, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
    changed.wait_timeout(guard, Interrupt::POLL).unwrap_or_else(PoisonError::into_inner).0
}

/// Lets one caller through, as for a warning that is to be given once. Nobody waits.
#[derive(Default)]
pub(crate) struct FirstTime(AtomicBool);

impl FirstTime {
    pub(crate) fn claim(&self) -> bool {
        !self.0.swap(true, Ordering::Relaxed)
    }
}
