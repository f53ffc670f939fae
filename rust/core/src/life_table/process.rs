//! A process whose intensities are constant on cells of time, duration and time of entry.

use crate::error::{Error, Result, same_lengths};

/// A state's grid. The cut points are increasing; n of them divide the whole line into n + 1 intervals.
#[derive(Default)]
pub struct State<'a> {
    pub time: &'a [f64],
    pub duration: &'a [f64],
    pub entry: &'a [f64],
    pub destinations: &'a [u32],
    /// For each `time x duration x entry x destination`, a position in the rates, or -1 if there is none.
    pub positions: &'a [i32],
}

impl State<'_> {
    pub fn cells(&self) -> usize {
        (self.time.len() + 1) * (self.duration.len() + 1) * (self.entry.len() + 1)
    }

    /// Whether the future depends on when the stay began.
    pub fn has_memory(&self) -> bool {
        !(self.duration.is_empty() && self.entry.is_empty())
    }

    /// The cell's lower and upper bounds in time, duration and time of entry.
    pub fn bounds(&self, cell: usize) -> [(f64, f64); 3] {
        let (durations, entries) = (self.duration.len() + 1, self.entry.len() + 1);
        let of =
            |cuts: &[f64], i: usize| (if i == 0 { f64::NEG_INFINITY } else { cuts[i - 1] }, upper(cuts, i));
        let duration = of(self.duration, cell / entries % durations);
        [
            of(self.time, cell / entries / durations),
            (duration.0.max(0.0), duration.1),
            of(self.entry, cell % entries),
        ]
    }
}

fn upper(cuts: &[f64], interval: usize) -> f64 {
    cuts.get(interval).copied().unwrap_or(f64::INFINITY)
}

/// A stretch of a stay that lies in one cell.
#[derive(Clone, Copy)]
pub struct Piece {
    pub cell: usize,
    pub start: f64,
    pub length: f64,
    /// The intensity of leaving.
    pub total: f64,
}

pub struct Process<'a> {
    pub states: Vec<State<'a>>,
    pub rates: &'a [f64],
    pub tolerance: f64,
    /// The intensity of leaving, by state and cell.
    totals: Vec<Vec<f64>>,
}

impl<'a> Process<'a> {
    /// A rate that is NaN is unknown.
    pub fn new(states: Vec<State<'a>>, rates: &'a [f64], tolerance: f64) -> Result<Self> {
        if rates.iter().any(|&rate| rate < 0.0 || rate.is_infinite()) {
            return Err(Error::Fit("an intensity is negative or infinite".into()));
        }
        let mut process = Self { states, rates, tolerance, totals: Vec::new() };
        for (i, state) in process.states.iter().enumerate() {
            same_lengths(state.cells() * state.destinations.len(), [state.positions.len()])?;
            let totals =
                (0..state.cells()).map(|cell| process.exits(i, cell).map(|exit| exit.1).sum()).collect();
            process.totals.push(totals);
        }
        Ok(process)
    }

    /// The positions in the rates of a cell's intensities, by destination; `None` where unknown.
    pub fn positions(&self, state: usize, cell: usize) -> impl Iterator<Item = Option<usize>> {
        let width = self.states[state].destinations.len();
        let known = |&position: &i32| usize::try_from(position).ok().filter(|&p| !self.rates[p].is_nan());
        self.states[state].positions[cell * width..][..width].iter().map(known)
    }

    /// A cell's destinations and intensities, with unknown ones as zero.
    pub fn exits(&self, state: usize, cell: usize) -> impl Iterator<Item = (usize, f64)> {
        let rates = self.positions(state, cell).map(|position| position.map_or(0.0, |p| self.rates[p]));
        self.states[state].destinations.iter().map(|&to| to as usize).zip(rates)
    }

    pub fn total(&self, state: usize, cell: usize) -> f64 {
        self.totals[state][cell]
    }

    /// Whether any transition leads to the state.
    pub fn is_entered(&self, state: usize) -> bool {
        self.states.iter().any(|from| from.destinations.contains(&(state as u32)))
    }

    /// The pieces between `from` and `to` of a stay that began at `entry`.
    pub fn pieces(&self, state: usize, entry: f64, from: f64, to: f64) -> impl Iterator<Item = Piece> {
        let (grid, tolerance) = (&self.states[state], self.tolerance);
        let cohort = grid.entry.partition_point(|&cut| cut <= entry + tolerance);
        let mut start = from;
        std::iter::from_fn(move || {
            (start < to).then(|| {
                let time = grid.time.partition_point(|&cut| cut <= start + tolerance);
                let duration = grid.duration.partition_point(|&cut| entry + cut <= start + tolerance);
                let next = upper(grid.time, time).min(entry + upper(grid.duration, duration));
                let end = if next < to - tolerance { next } else { to };
                let cell = (time * (grid.duration.len() + 1) + duration) * (grid.entry.len() + 1) + cohort;
                let piece = Piece { cell, start, length: end - start, total: self.total(state, cell) };
                start = end;
                piece
            })
        })
    }
}
