//! The thread pool, and a parallel fold whose result does not depend on its size.

use std::ops::{AddAssign, Range};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::interrupt::poll;

/// The number of threads: `SOJOURN_MAX_THREADS`, or else one for each core.
pub fn threads() -> usize {
    std::env::var("SOJOURN_MAX_THREADS")
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .filter(|&count| count > 0)
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// This process's pool. A forked child inherits a pool without its threads, so it starts its own.
fn pool() -> Option<Arc<ThreadPool>> {
    static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let mut slot = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    let process = std::process::id();
    if slot.as_ref().is_none_or(|(owner, _)| *owner != process) {
        let fresh = ThreadPoolBuilder::new().num_threads(threads()).build().ok()?;
        // Dropping an inherited pool would wait on locks that nobody is left to release.
        std::mem::forget(slot.replace((process, Arc::new(fresh))));
    }
    slot.as_ref().map(|(_, pool)| Arc::clone(pool))
}

/// Cuts `0..len` into equal ranges of at least `least` elements; always at least one range.
pub fn chunks(len: usize, least: usize) -> Vec<Range<usize>> {
    let count = (len / least.max(1)).max(1);
    (0..count).map(|i| i * len / count..(i + 1) * len / count).collect()
}

/// Runs `work` on each job in parallel and hands the results to `merge` in the jobs' order.
///
/// Only a few results exist at once, so memory is bounded by the number of threads.
pub fn in_order<J: Sync, T: Send>(jobs: &[J], work: impl Fn(&J) -> T + Sync, mut merge: impl FnMut(T)) {
    let pool = if jobs.len() > 1 { pool() } else { None };
    match pool {
        None => jobs.iter().inspect(|_| poll()).map(work).for_each(merge),
        Some(pool) => {
            for wave in jobs.chunks(4 * pool.current_num_threads()) {
                poll();
                let results: Vec<T> = pool.install(|| wave.par_iter().map(&work).collect());
                results.into_iter().for_each(&mut merge);
            }
        }
    }
}

/// Hands each range of rows, with its part of `values`, to `work` in parallel. A row has `width` values.
pub fn for_each_part<T: Send>(
    values: &mut [T],
    ranges: &[Range<usize>],
    width: usize,
    work: impl Fn(Range<usize>, &mut [T]) + Sync,
) {
    poll();
    let mut rest = values;
    let parts: Vec<_> = ranges
        .iter()
        .filter_map(|range| Some((range.clone(), rest.split_off_mut(..range.len() * width)?)))
        .collect();
    match if parts.len() > 1 { pool() } else { None } {
        None => parts.into_iter().for_each(|(range, part)| work(range, part)),
        Some(pool) => pool.install(|| parts.into_par_iter().for_each(|(range, part)| work(range, part))),
    }
}

pub fn sort<T: Ord + Send>(values: &mut [T]) {
    match if values.len() > 1 << 15 { pool() } else { None } {
        None => values.sort_unstable(),
        Some(pool) => pool.install(|| halve_and_sort(values, pool.current_num_threads())),
    }
}

/// The standard sort is faster than rayon's, so it is given one part of the range for each thread.
fn halve_and_sort<T: Ord + Send>(values: &mut [T], threads: usize) {
    if threads < 2 || values.len() < 1 << 14 {
        return values.sort_unstable();
    }
    let (low, _, high) = values.select_nth_unstable(values.len() / 2);
    rayon::join(|| halve_and_sort(low, threads / 2), || halve_and_sort(high, threads.div_ceil(2)));
}

/// Adds `part` to `total`, element by element. An empty `total` takes `part` as it is.
pub fn add_into<T: AddAssign>(total: &mut Vec<T>, part: Vec<T>) {
    if total.is_empty() {
        *total = part;
    } else {
        total.iter_mut().zip(part).for_each(|(sum, value)| *sum += value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_arrive_in_order_and_cover_the_range() {
        let mut seen = Vec::new();
        in_order(&chunks(1003, 10), Clone::clone, |range| seen.extend(range));
        assert_eq!(seen, (0..1003).collect::<Vec<_>>());
    }
}
