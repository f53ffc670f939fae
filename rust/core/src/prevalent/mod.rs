//! A cohort that is recruited from the survivors of an illness-death process (Copas 1999, chapter 4).
//!
//! Three piecewise constant hazards act: illness and death without it, on the time since the origin, and
//! death after illness, on the time since it. Rows need no particular order.

mod likelihood;
mod recruitment;

pub use likelihood::{Model, Sums};
pub use recruitment::{Recruit, probabilities};

/// The most intervals that the three hazards can have together.
const MOST_CELLS: usize = 48;

/// A piecewise uniform density of origins. It need not integrate to 1.
#[derive(Clone, Copy)]
pub struct Origins<'a> {
    pub breaks: &'a [f64],
    pub heights: &'a [f64],
}

impl Origins<'_> {
    /// The start, end and number of each piece, as far as it lies between two times.
    fn between(&self, from: f64, to: f64) -> impl Iterator<Item = (f64, f64, usize)> {
        let clipped =
            self.breaks.windows(2).zip(0..).map(move |(ends, i)| (ends[0].max(from), ends[1].min(to), i));
        clipped.filter(|(start, end, _)| start < end)
    }
}

/// The start and end of each interval that some cut points make of the positive line.
fn intervals(cuts: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    std::iter::once(0.0).chain(cuts.iter().copied()).zip(cuts.iter().copied().chain([f64::INFINITY]))
}
