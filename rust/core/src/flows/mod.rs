//! Variances of curves whose errors follow a linear recursion over event times.
//!
//! A small change in the data changes a curve by a vector that each step carries on by the same linear
//! map. The vector has the curve's `dimensions`, and then one element for the weight in each risk set,
//! which no step alters. Nelson-Aalen, Kaplan-Meier, Aalen-Johansen and the incidence estimators differ
//! only in their flows. Flows come in order of their steps.

mod backward;
mod carrier;
mod moments;

pub use backward::{Sensitivities, sensitivities};
pub use moments::{Sample, innovation_variances, sample_variances};

use crate::error::{Result, same_lengths};
use crate::risk::NONE;

/// A flow is `rates[0] * z[source] + rates[1] * z[risk] + rates[2] * (the change in its jump's events)`.
/// It is added to `z[plus]` and taken from `z[minus]`. All the flows of a step see `z` as it was before.
pub struct Flows<'a> {
    /// `source, risk, plus, minus`; the last may be `NONE`.
    places: &'a [[u32; 4]],
    rates: &'a [[f64; 3]],
    /// The first flow of each step, and the end of the last.
    starts: &'a [u32],
    /// Jump `j` has the flows `j * per_jump..(j + 1) * per_jump`.
    per_jump: usize,
    dimensions: usize,
    size: usize,
}

/// Independent errors that arise during steps, each with a variance and a direction.
pub struct Innovations<'a> {
    /// How many steps come before each takes effect; increasing.
    pub after: &'a [u32],
    /// Row-major, with the curve's dimensions.
    pub directions: &'a [f64],
    /// A negative one subtracts, as in a multinomial covariance.
    pub variances: &'a [f64],
}

impl<'a> Flows<'a> {
    pub fn new(
        places: &'a [[u32; 4]],
        rates: &'a [[f64; 3]],
        starts: &'a [u32],
        shape: [usize; 3],
    ) -> Result<Self> {
        same_lengths(places.len(), [rates.len(), starts.last().map_or(usize::MAX, |&end| end as usize)])?;
        let [per_jump, dimensions, sets] = shape;
        Ok(Self { places, rates, starts, per_jump, dimensions, size: dimensions + sets })
    }

    fn steps(&self) -> usize {
        self.starts.len() - 1
    }

    fn of_step(&self, step: usize) -> std::ops::Range<usize> {
        self.starts[step] as usize..self.starts[step + 1] as usize
    }

    #[inline(always)]
    fn amount(&self, flow: usize, z: &[f64], stride: usize) -> f64 {
        let ([source, risk, ..], rates) = (self.places[flow], self.rates[flow]);
        rates[0] * z[source as usize * stride] + rates[1] * z[risk as usize * stride]
    }

    #[inline(always)]
    fn send(&self, flow: usize, amount: f64, z: &mut [f64], stride: usize) {
        let [.., plus, minus] = self.places[flow];
        z[plus as usize * stride] += amount;
        if minus != NONE {
            z[minus as usize * stride] -= amount;
        }
    }

    /// Takes a vector, whose elements are `stride` apart, through one step.
    #[inline(always)]
    fn apply(&self, step: usize, z: &mut [f64], stride: usize, scratch: &mut Vec<f64>) {
        let flows = self.of_step(step);
        if flows.len() == 1 {
            return self.send(flows.start, self.amount(flows.start, z, stride), z, stride);
        }
        scratch.clear();
        scratch.extend(flows.clone().map(|flow| self.amount(flow, z, stride)));
        flows.zip(scratch.iter()).for_each(|(flow, &amount)| self.send(flow, amount, z, stride));
    }
}
