//! Stopping a kernel midway. Long loops call `poll` on the thread that started the kernel.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(50);

type Watch = Option<(fn() -> bool, Instant)>;

thread_local! {
    /// What says whether to stop, and when it is next to be asked.
    static WATCH: Cell<Watch> = const { Cell::new(None) };
}

struct Stopped;

/// Runs a kernel; `None` if `stop` said to give up.
pub fn watched<T>(stop: fn() -> bool, kernel: impl FnOnce() -> T) -> Option<T> {
    let outer = WATCH.replace(Some((stop, Instant::now() + INTERVAL)));
    let outcome = catch_unwind(AssertUnwindSafe(kernel));
    WATCH.set(outer);
    match outcome {
        Ok(value) => Some(value),
        Err(cause) if cause.is::<Stopped>() => None,
        Err(cause) => resume_unwind(cause),
    }
}

pub fn poll() {
    if let Some((stop, _)) = WATCH.get().filter(|(_, due)| Instant::now() >= *due) {
        if stop() {
            resume_unwind(Box::new(Stopped));
        }
        WATCH.set(Some((stop, Instant::now() + INTERVAL)));
    }
}
