//! Finds the cells without an intensity that the process can reach.
//!
//! This works on sets of possible entry times, so it does not depend on any numerical error.

use super::Query;
use super::process::Process;

/// A cell with an unknown intensity, and the time from which it can be occupied.
pub struct Gap {
    pub state: usize,
    pub cell: usize,
    pub from: f64,
}

/// The gaps that are reached before the last of the times, earliest first.
pub fn gaps(process: &Process, query: &Query) -> Vec<Gap> {
    let tolerance = process.tolerance;
    let end = query.times.last().copied().unwrap_or(query.start);
    let mut reached: Vec<Vec<f64>> = process.states.iter().map(|s| vec![f64::INFINITY; s.cells()]).collect();
    let mut entries = vec![Vec::new(); process.states.len()];
    let initial = (0..process.states.len()).filter(|&state| query.initial[state] > 0.0);
    let mut pending: Vec<_> = initial.map(|state| (state, vec![(query.start, query.start)])).collect();
    while let Some((state, spans)) = pending.pop() {
        let grid = &process.states[state];
        let mut grown = vec![false; process.states.len()];
        for (cell, earliest) in reached[state].iter_mut().enumerate() {
            let [time, duration, entry] = grid.bounds(cell);
            for &(first, last) in &spans {
                let (low, high) = (first.max(entry.0), last.min(entry.1));
                let at_start = first == last && (entry.0..entry.1).contains(&(first + tolerance));
                let (from, to) = (time.0.max(low + duration.0), time.1.min(high + duration.1).min(end));
                if !(at_start || high - low > tolerance) || to - from <= tolerance {
                    continue;
                }
                *earliest = earliest.min(from);
                for (destination, _) in process.exits(state, cell).filter(|exit| exit.1 > 0.0) {
                    grown[destination] |= include(&mut entries[destination], (from, to), tolerance);
                }
            }
        }
        for destination in (0..grown.len()).filter(|&destination| grown[destination]) {
            pending.retain(|(other, spans)| *other != destination || spans[0].0 == spans[0].1);
            pending.push((destination, entries[destination].clone()));
        }
    }
    let mut gaps = Vec::new();
    for (state, cells) in reached.into_iter().enumerate() {
        let unknown = |cell: usize| process.positions(state, cell).any(|position| position.is_none());
        let cells = cells.into_iter().enumerate().filter(|&(cell, from)| from.is_finite() && unknown(cell));
        gaps.extend(cells.map(|(cell, from)| Gap { state, cell, from }));
    }
    gaps.sort_by(|a, b| a.from.total_cmp(&b.from));
    gaps
}

/// Adds an interval to a union of disjoint ones, and says whether the union grew.
fn include(union: &mut Vec<(f64, f64)>, (mut from, mut to): (f64, f64), tolerance: f64) -> bool {
    if union.iter().any(|&(first, last)| first <= from + tolerance && to <= last + tolerance) {
        return false;
    }
    union.retain(|&(first, last)| {
        let apart = last < from - tolerance || to + tolerance < first;
        if !apart {
            (from, to) = (from.min(first), to.max(last));
        }
        apart
    });
    union.push((from, to));
    true
}
