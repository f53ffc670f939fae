//! State probabilities and expected sojourn times of a semi-Markov process with piecewise constant
//! intensities, on any state graph.
//!
//! Those who enter a state at one instant form a cohort, whose survival and outflow are known in
//! closed form. Time is cut into panels, and the flow into a state during a panel is represented by
//! cohorts at the panel's Gauss nodes, with masses that preserve the flow's polynomial moments. This
//! conserves probability exactly. Its only error is that of interpolating, within a panel, the
//! outcome of a cohort as a function of its entry time; the mesh ends a panel at each kink of that
//! function, so the error falls exponentially with the number of nodes.
//!
//! Lyberg (1983, section 3.3) gives the recursion for two levels and unit intervals.

mod adjoint;
mod basis;
mod forward;
mod mesh;
mod process;
mod reach;

pub use adjoint::Quantity;
pub use process::{Process, State};
pub use reach::{Gap, gaps};

use crate::error::{Error, Result, same_lengths};
use basis::Basis;
use forward::Recursion;

/// Nodes a panel. The error is estimated against two more.
const NODES: usize = 8;

/// Where the process starts, and when it is read off.
pub struct Query<'a> {
    pub start: f64,
    /// The probability of each state at the start, where a stay begins.
    pub initial: &'a [f64],
    /// Increasing, finite, and not before the start.
    pub times: &'a [f64],
}

/// Each vector is `times x states`.
pub struct Solution {
    pub probabilities: Vec<f64>,
    pub sojourn_times: Vec<f64>,
}

fn checked_mesh(process: &Process, query: &Query) -> Result<Vec<f64>> {
    same_lengths(process.states.len(), [query.initial.len()])?;
    let valid = |t: &f64| t.is_finite() && *t >= query.start - process.tolerance;
    if !query.start.is_finite() || !query.times.is_sorted() || !query.times.iter().all(valid) {
        return Err(Error::Input("times must be finite, increasing, and not before the start".into()));
    }
    mesh::build(process, query)
}

/// Solves the process, taking unknown intensities as zero.
pub fn solve(process: &Process, query: &Query) -> Result<Solution> {
    let mesh = checked_mesh(process, query)?;
    Recursion::new(process, &Basis::<NODES>::new(), &mesh).run(query, |_| ())
}

/// An estimate of the largest absolute error in the probabilities of `solution`.
pub fn error(process: &Process, query: &Query, solution: &Solution) -> Result<f64> {
    let mesh = checked_mesh(process, query)?;
    let finer = Recursion::new(process, &Basis::<{ NODES + 2 }>::new(), &mesh).run(query, |_| ())?;
    let differences = finer.probabilities.iter().zip(&solution.probabilities).map(|(a, b)| (a - b).abs());
    Ok(differences.fold(0.0, f64::max))
}

/// The derivatives of a quantity: a row-major `rates x (times x states)` matrix.
pub fn jacobian(process: &Process, query: &Query, quantity: Quantity) -> Result<Vec<f64>> {
    let mesh = checked_mesh(process, query)?;
    adjoint::jacobian(&Recursion::new(process, &Basis::<NODES>::new(), &mesh), query, quantity)
}

#[cfg(test)]
mod tests;
