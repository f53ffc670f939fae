//! Chooses the panels, so that a cohort's outcome is smooth in its entry time within each.
//!
//! That outcome has a kink at each requested time and each cut of time or entry, and at each of
//! those less a cut of duration, once for every state with memory that follows. Where an intensity is
//! high it also changes fast beside a kink, so panels shrink geometrically towards it.

use super::Query;
use super::process::Process;
use crate::error::{Error, Result};

/// With memory the work is quadratic in the panels. Beyond this many, weaker kinks are left out.
const PANELS_WITH_MEMORY: usize = 800;
const MOST_WITH_MEMORY: usize = 4_000;
const MOST_WITHOUT_MEMORY: usize = 200_000;
/// The largest product of a panel's width and the speed of a cycle at which the recursion is stable.
const CYCLE_STEP: f64 = 4.0;

pub fn build(process: &Process, query: &Query) -> Result<Vec<f64>> {
    let entered: Vec<usize> = (0..process.states.len()).filter(|&i| process.is_entered(i)).collect();
    let memory = entered.iter().any(|&i| process.states[i].has_memory());
    let (kinks, complete) = kinks(process, query, &entered);
    let speeds: Vec<_> = kinks.windows(2).map(|w| speeds(process, &entered, query, (w[0], w[1]))).collect();
    let span = kinks[kinks.len() - 1] - query.start;
    let widest = if complete { f64::INFINITY } else { 2.0 * span / PANELS_WITH_MEMORY as f64 };
    let most = if memory { MOST_WITH_MEMORY } else { MOST_WITHOUT_MEMORY };
    let mut mesh = Vec::new();
    for coarseness in [1.0, 2.0, 4.0, 16.0] {
        mesh = vec![query.start];
        for (panel, (fastest, cycle)) in kinks.windows(2).zip(&speeds) {
            let first = (coarseness / fastest).max(1e3 * process.tolerance);
            grade(&mut mesh, panel[1], first, coarseness, widest.min(CYCLE_STEP / cycle), most);
        }
        if mesh.len() <= if memory { PANELS_WITH_MEMORY.max(kinks.len()) } else { most } {
            break;
        }
    }
    if mesh.len() > most {
        return Err(Error::Input(format!(
            "the life table needs more than {most} steps: ask for fewer times, use coarser breaks, or pool \
             the cells whose intensities are very high"
        )));
    }
    Ok(mesh)
}

/// The kinks from the start to the last time, and whether they are all there.
fn kinks(process: &Process, query: &Query, entered: &[usize]) -> (Vec<f64>, bool) {
    let end = query.times.last().map_or(query.start, |t| t.max(query.start));
    let tidy = |mut points: Vec<f64>| {
        points.retain(|&t| t > query.start + process.tolerance && t <= end);
        points.push(query.start);
        points.sort_by(f64::total_cmp);
        points.dedup_by(|later, earlier| *later - *earlier <= process.tolerance);
        points
    };
    let mut points = query.times.to_vec();
    for (state, &initial) in process.states.iter().zip(query.initial) {
        points.extend(state.time.iter().chain(state.entry));
        points.extend(state.duration.iter().filter(|_| initial > 0.0).map(|cut| query.start + cut));
    }
    let mut points = tidy(points);
    let mut cuts: Vec<f64> = entered.iter().flat_map(|&i| process.states[i].duration).copied().collect();
    cuts.sort_by(f64::total_cmp);
    cuts.dedup();
    let levels = entered.iter().filter(|&&i| !process.states[i].duration.is_empty()).count();
    let cyclic = entered.iter().any(|&i| on_cycle(process, i));
    for _ in 0..if cyclic { usize::MAX } else { levels } {
        let shifted = points.iter().flat_map(|t| cuts.iter().map(move |cut| t - cut));
        let more = tidy(shifted.chain(points.iter().copied()).collect());
        if more.len() <= points.len() {
            break;
        } else if more.len() > PANELS_WITH_MEMORY {
            return (points, false);
        }
        points = more;
    }
    (points, true)
}

fn on_cycle(process: &Process, state: usize) -> bool {
    let (mut seen, mut pending) = (vec![false; process.states.len()], vec![state]);
    while let Some(from) = pending.pop() {
        for &to in process.states[from].destinations {
            if !std::mem::replace(&mut seen[to as usize], true) {
                pending.push(to as usize);
            }
        }
    }
    seen[state]
}

/// The highest intensity that bears on cohorts entering in a panel, and a bound on the speed at
/// which they can go round a cycle within it.
fn speeds(process: &Process, entered: &[usize], query: &Query, (from, to): (f64, f64)) -> (f64, f64) {
    let end = query.times.last().copied().unwrap_or(to);
    let shifts = entered.iter().any(|&i| !process.states[i].duration.is_empty());
    let (mut fastest, mut on_cycles) = (0.0f64, Vec::new());
    for &i in entered {
        let state = &process.states[i];
        let per_time = state.cells() / (state.time.len() + 1);
        let now = state.time.partition_point(|&cut| cut <= 0.5 * (from + to));
        let last = if shifts { state.time.partition_point(|&cut| cut < end) } else { now };
        let highest = |cells: std::ops::Range<usize>, longest: f64| {
            let met = cells.filter(|&cell| process.total(i, cell) > 0.0 && state.bounds(cell)[1].0 < longest);
            met.map(|cell| process.total(i, cell)).fold(0.0, f64::max)
        };
        fastest = fastest.max(highest(now * per_time..(last + 1) * per_time, end - from));
        if on_cycle(process, i) {
            let speed = highest(now * per_time..(now + 1) * per_time, to - from);
            let loops = state.destinations.contains(&(i as u32));
            on_cycles.extend(std::iter::repeat_n(speed, 1 + usize::from(loops)));
        }
    }
    // A cycle is no faster than its slowest state, so no faster than the second fastest of all.
    on_cycles.sort_by(|a, b| b.total_cmp(a));
    (fastest, on_cycles.get(1).copied().unwrap_or(0.0))
}

/// Extends the mesh to `end`, with panels that grow from both ends, starting at width `first`.
fn grade(mesh: &mut Vec<f64>, end: f64, first: f64, growth: f64, widest: f64, most: usize) {
    let start = mesh[mesh.len() - 1];
    let (mut offsets, mut reached) = (Vec::new(), 0.0);
    let middle = loop {
        let (step, left) = (first.max(growth * reached).min(widest), end - start - 2.0 * reached);
        if left <= 3.0 * step || mesh.len() + offsets.len() > most {
            break (left / step).ceil().clamp(1.0, 3.0);
        }
        reached += step;
        offsets.push(reached);
    };
    mesh.extend(offsets.iter().map(|offset| start + offset));
    let width = (end - start - 2.0 * reached) / middle;
    mesh.extend((1..middle as usize).map(|i| start + reached + i as f64 * width));
    mesh.extend(offsets.iter().rev().map(|offset| end - offset));
    mesh.push(end);
}
