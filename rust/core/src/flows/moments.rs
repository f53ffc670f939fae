//! The variances of a whole curve, by carrying second moments forward.
//!
//! Every sampling unit's influence vector moves by the same map, so the sum of their outer products does
//! too. It needs correcting only where one of a unit's rows enters or leaves, and the unit's vector at
//! that moment comes from a `Carrier`. The work is O(rows x log times), whatever the units are: persons,
//! or clusters of any size.

use multiversion::multiversion;

use super::carrier::Carrier;
use super::{Flows, Innovations};
use crate::error::{Result, same_lengths};
use crate::matrix::{AHEAD, prefetch};
use crate::risk::{NONE, RiskSets};

/// A sum of outer products, and the variances that have been read off it.
struct Moments<'a> {
    flows: &'a Flows<'a>,
    values: Vec<f64>,
    scratch: Vec<f64>,
}

impl Moments<'_> {
    /// Runs through the steps. `change` is called before the first and after each, with the number done. It
    /// adds to the moments, and raises each dimension's scale to the largest deviation that it added there.
    /// The scales follow the flows too, and a variance far below the square of its own is rounding error.
    /// Returns the variances after each number of steps in `outputs`, which is increasing.
    #[inline(always)]
    fn run(
        flows: &Flows,
        outputs: &[u32],
        mut change: impl FnMut(usize, &mut [f64], &mut [f64]),
    ) -> Vec<f64> {
        let (size, mut scales) = (flows.size, vec![0.0; flows.size]);
        let mut moments = Moments { flows, values: vec![0.0; size * size], scratch: Vec::new() };
        let (mut result, mut outputs) =
            (Vec::with_capacity(outputs.len() * flows.dimensions), outputs.iter().peekable());
        for done in 0..=flows.steps() {
            change(done, &mut moments.values, &mut scales[..flows.dimensions]);
            while outputs.next_if(|&&output| output as usize == done).is_some() {
                let variances = (0..flows.dimensions).map(|i| (moments.values[i * size + i], scales[i]));
                result.extend(
                    variances.map(|(found, scale)| if found > 1e-12 * scale * scale { found } else { 0.0 }),
                );
            }
            if outputs.peek().is_none() {
                break;
            }
            if done % 256 == 0 {
                crate::interrupt::poll();
            }
            moments.step(done);
            flows.apply(done, &mut scales, 1, &mut moments.scratch);
        }
        result
    }

    #[inline(always)]
    fn step(&mut self, step: usize) {
        let size = self.flows.size;
        for row in self.values.chunks_exact_mut(size) {
            self.flows.apply(step, row, 1, &mut self.scratch);
        }
        for column in 0..size {
            self.flows.apply(step, &mut self.values[column..], size, &mut self.scratch);
        }
    }
}

/// The variances that independent innovations give, by `output x dimension`.
pub fn innovation_variances(flows: &Flows, innovations: &Innovations, outputs: &[u32]) -> Result<Vec<f64>> {
    same_lengths(
        innovations.after.len(),
        [innovations.variances.len(), innovations.directions.len() / flows.dimensions],
    )?;
    let mut next = 0;
    Ok(Moments::run(flows, outputs, |done, moments, scales| {
        while innovations.after.get(next).is_some_and(|&after| after as usize == done) {
            let direction = &innovations.directions[next * flows.dimensions..][..flows.dimensions];
            for (i, a) in direction.iter().enumerate().filter(|(_, a)| **a != 0.0) {
                scales[i] = scales[i].abs().max(innovations.variances[next].abs().sqrt() * a.abs());
                let row = moments[i * flows.size..].iter_mut().zip(direction);
                row.for_each(|(sum, b)| *sum += innovations.variances[next] * a * b);
            }
            next += 1;
        }
    }))
}

pub struct Sample<'a> {
    pub sets: &'a RiskSets<'a>,
    pub weights: &'a [f64],
    /// Each row's unit; without it, each row is its own.
    pub unit: Option<&'a [u32]>,
    /// The factor on each unit's outer product.
    pub factors: &'a [f64],
    /// For rows that make up the initial distribution, a row of `initial`; `NONE` for the rest.
    pub opening: Option<&'a [u32]>,
    /// The influence on the initial values, row-major.
    pub initial: &'a [f64],
}

impl Sample<'_> {
    fn unit_of(&self, row: usize) -> usize {
        self.unit.map_or(row, |unit| unit[row] as usize)
    }

    fn opens(&self, row: usize) -> Option<usize> {
        self.opening.map(|opening| opening[row]).filter(|&kind| kind != NONE).map(|kind| kind as usize)
    }

    /// The changes in order of time, and where those after each number of steps end. Change 2r is the entry
    /// of row r, and 2r + 1 its exit.
    fn changes(&self, steps: usize) -> (Vec<u32>, Vec<u32>) {
        // No event comes before an opening row's entry, so it can enter before the first step.
        let times = |row: usize| {
            let [first, last, _] = self.sets.rows[row];
            [if self.opens(row).is_some() { 0 } else { first as usize }, last as usize]
        };
        let rows = || (0..self.weights.len()).filter(|&row| self.weights[row] != 0.0);
        let mut ends = vec![0; steps + 2];
        rows().flat_map(times).for_each(|time| ends[time + 1] += 1);
        (1..ends.len()).for_each(|i| ends[i] += ends[i - 1]);
        let mut order = vec![0; ends[steps + 1] as usize];
        for row in rows() {
            for (side, time) in times(row).into_iter().enumerate() {
                order[ends[time] as usize] = (2 * row + side) as u32;
                ends[time] += 1;
            }
        }
        (order, ends)
    }

    /// Starts to fetch what the coming changes need: first the row, and later the unit that it names.
    #[inline(always)]
    fn look_ahead(&self, coming: &[u32], carrier: &Carrier) {
        if let Some(row) = coming.get(2 * AHEAD).map(|&change| change as usize / 2) {
            prefetch(self.sets.rows, row..row + 1);
            prefetch(self.weights, row..row + 1);
            for codes in [self.unit, self.sets.set, self.opening].into_iter().flatten() {
                prefetch(codes, row..row + 1);
            }
        }
        if let Some(row) = coming.get(AHEAD).map(|&change| change as usize / 2) {
            let unit = self.unit_of(row);
            carrier.prefetch(unit);
            prefetch(self.factors, unit..unit + 1);
        }
    }
}

/// The sum over units of `factor x (weighted influence)^2`, by `output x dimension`.
pub fn sample_variances(flows: &Flows, sample: &Sample, outputs: &[u32]) -> Result<Vec<f64>> {
    let rows = sample.sets.rows.len();
    same_lengths(rows, [sample.unit, sample.opening].into_iter().flatten().map(<[u32]>::len))?;
    same_lengths(rows, [sample.weights.len()])?;
    Ok(sum_squares(flows, sample, outputs))
}

#[multiversion(targets("x86_64+avx2"))]
fn sum_squares(flows: &Flows<'_>, sample: &Sample<'_>, outputs: &[u32]) -> Vec<f64> {
    let (size, dimensions, (order, ends)) = (flows.size, flows.dimensions, sample.changes(flows.steps()));
    let (mut carrier, mut next) = (Carrier::new(flows, sample.factors.len()), 0);
    Moments::run(flows, outputs, |done, moments, scales| {
        if done > 0 {
            carrier.step();
        }
        while next < ends[done] as usize {
            sample.look_ahead(&order[next..], &carrier);
            let (row, leaving) = (order[next] as usize / 2, order[next] % 2 == 1);
            let (unit, weight, jump) = (sample.unit_of(row), sample.weights[row], sample.sets.rows[row][2]);
            let (z, factor) = (carrier.vector(unit), sample.factors[unit]);
            // Adding d to z[i] adds d z' to row i of z z', and as much to column i. Only the diagonal is read
            // in the end, so the row takes both.
            let mut add = |i: usize, d: f64| {
                let sums = &mut moments[i * size..][..size];
                sums.iter_mut().zip(&*z).for_each(|(sum, z)| *sum += 2.0 * factor * d * z);
                sums[i] += factor * d * d;
                z[i] += d;
                if let Some(scale) = scales.get_mut(i).filter(|scale| factor * d * d > scale.powi(2)) {
                    *scale = factor.sqrt() * d.abs();
                }
            };
            add(dimensions + sample.sets.set_of(row), if leaving { -weight } else { weight });
            if leaving && jump != NONE {
                for flow in (jump as usize * flows.per_jump..).take(flows.per_jump) {
                    let [.., plus, minus] = flows.places[flow];
                    add(plus as usize, weight * flows.rates[flow][2]);
                    if minus != NONE {
                        add(minus as usize, -weight * flows.rates[flow][2]);
                    }
                }
            } else if let Some(kind) = sample.opens(row).filter(|_| !leaving) {
                let influence = &sample.initial[kind * dimensions..][..dimensions];
                influence.iter().enumerate().for_each(|(i, value)| add(i, weight * value));
            }
            next += 1;
        }
    })
}
