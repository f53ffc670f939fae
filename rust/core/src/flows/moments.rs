//! The variances of a whole curve, by carrying second moments forward.
//!
//! Every sampling unit's influence vector moves by the same map, so the sum of their outer products does
//! too. It needs correcting only where one of a unit's rows enters or leaves, and the unit's vector at
//! that moment comes from a tree of products of the maps. The work is O(rows x log times), whatever the
//! units are: persons, or clusters of any size.

use super::{Flows, Innovations};
use crate::error::{Result, same_lengths};
use crate::risk::{NONE, RiskSets};

/// A sum of outer products, and the variances that have been read off it.
struct Moments<'a> {
    flows: &'a Flows<'a>,
    values: Vec<f64>,
    scratch: Vec<f64>,
}

impl Moments<'_> {
    /// Runs through the steps. `change` is called before the first and after each, with the number done,
    /// and returns the largest square that it added: anything far below that is rounding error.
    /// Returns the variances after each number of steps in `outputs`, which is increasing.
    fn run(flows: &Flows, outputs: &[u32], mut change: impl FnMut(usize, &mut [f64]) -> f64) -> Vec<f64> {
        let (size, mut noise) = (flows.size, 0.0f64);
        let mut moments = Moments { flows, values: vec![0.0; size * size], scratch: Vec::new() };
        let (mut result, mut outputs) =
            (Vec::with_capacity(outputs.len() * flows.dimensions), outputs.iter().peekable());
        for done in 0..=flows.steps() {
            noise = noise.max(1e-12 * change(done, &mut moments.values));
            while outputs.next_if(|&&output| output as usize == done).is_some() {
                let variances = (0..flows.dimensions).map(|i| moments.values[i * size + i]);
                result.extend(variances.map(|variance| if variance > noise { variance } else { 0.0 }));
            }
            if outputs.peek().is_none() {
                break;
            }
            if done % 256 == 0 {
                crate::interrupt::poll();
            }
            moments.step(done);
        }
        result
    }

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
    Ok(Moments::run(flows, outputs, |done, moments| {
        let mut largest = 0.0f64;
        while innovations.after.get(next).is_some_and(|&after| after as usize == done) {
            let direction = &innovations.directions[next * flows.dimensions..][..flows.dimensions];
            for (i, a) in direction.iter().enumerate().filter(|(_, a)| **a != 0.0) {
                largest = largest.max(innovations.variances[next] * a * a);
                let row = moments[i * flows.size..].iter_mut().zip(direction);
                row.for_each(|(sum, b)| *sum += innovations.variances[next] * a * b);
            }
            next += 1;
        }
        largest
    }))
}

/// Products of the steps' maps over blocks of steps, and over pairs of blocks, and so on.
struct Products<'a> {
    flows: &'a Flows<'a>,
    block: usize,
    /// Each node is `size x dimensions`: where each unit vector ends up.
    levels: Vec<Vec<f64>>,
    scratch: Vec<f64>,
}

/// Takes a vector through the steps of one node, given scratch space.
type Carry<'a> = &'a mut dyn FnMut(usize, &mut [f64], &mut Vec<f64>);

fn transform(node: &[f64], z: &mut [f64], dimensions: usize, scratch: &mut Vec<f64>) {
    scratch.clear();
    scratch.resize(dimensions, 0.0);
    for (image, &amount) in node.chunks_exact(dimensions).zip(z.iter()) {
        scratch.iter_mut().zip(image).for_each(|(sum, value)| *sum += amount * value);
    }
    z.iter_mut().zip(scratch.iter()).for_each(|(old, new)| *old = *new);
}

impl<'a> Products<'a> {
    fn new(flows: &'a Flows) -> Self {
        let (size, dimensions) = (flows.size, flows.dimensions);
        let (block, node, mut scratch) = ((size * dimensions / 4).max(8), size * dimensions, Vec::new());
        let mut images = |nodes: usize, carry: Carry| {
            let (mut level, mut z) = (Vec::with_capacity(nodes * node), vec![0.0; size]);
            for (i, unit) in (0..nodes).flat_map(|i| (0..size).map(move |unit| (i, unit))) {
                z.fill(0.0);
                z[unit] = 1.0;
                carry(i, &mut z, &mut scratch);
                level.extend(&z[..dimensions]);
            }
            level
        };
        let mut levels = vec![images(flows.steps() / block, &mut |i, z, scratch| {
            (i * block..(i + 1) * block).for_each(|step| flows.apply(step, z, 1, scratch));
        })];
        while let Some(below) = levels.last().filter(|level| level.len() >= 2 * node) {
            let level = images(below.len() / node / 2, &mut |i, z, scratch| {
                below[2 * i * node..][..2 * node]
                    .chunks(node)
                    .for_each(|half| transform(half, z, dimensions, scratch));
            });
            levels.push(level);
        }
        Self { flows, block, levels, scratch }
    }

    /// Takes `z` through the steps `from..to`.
    fn advance(&mut self, z: &mut [f64], from: usize, to: usize) {
        let (node, mut block, last) =
            (z.len() * self.flows.dimensions, from.div_ceil(self.block), to / self.block);
        let (head, tail) = if block < last { (block * self.block, last * self.block) } else { (to, to) };
        (from..head).for_each(|step| self.flows.apply(step, z, 1, &mut self.scratch));
        while block < last {
            let level = block.trailing_zeros().min((last - block).ilog2()) as usize;
            transform(
                &self.levels[level][(block >> level) * node..][..node],
                z,
                self.flows.dimensions,
                &mut self.scratch,
            );
            block += 1 << level;
        }
        (tail..to).for_each(|step| self.flows.apply(step, z, 1, &mut self.scratch));
    }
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

/// The sum over units of `factor x (weighted influence)^2`, by `output x dimension`.
pub fn sample_variances(flows: &Flows, sample: &Sample, outputs: &[u32]) -> Result<Vec<f64>> {
    let (rows, size, dimensions) = (sample.sets.rows, flows.size, flows.dimensions);
    same_lengths(rows.len(), [sample.unit, sample.opening].into_iter().flatten().map(<[u32]>::len))?;
    same_lengths(rows.len(), [sample.weights.len()])?;
    // Change 2r is the entry of row r, and 2r + 1 its exit; they are put in order of time.
    let opens = |row: usize| sample.opening.map(|opening| opening[row]).filter(|&kind| kind != NONE);
    // No event comes before an opening row's entry, so it can enter before the first step.
    let when = |change: usize| match opens(change / 2) {
        Some(_) if change.is_multiple_of(2) => 0,
        _ => rows[change / 2][change % 2] as usize,
    };
    let changes = || (0..2 * rows.len()).filter(|change| sample.weights[change / 2] != 0.0);
    let mut ends = vec![0; flows.steps() + 2];
    changes().for_each(|change| ends[when(change) + 1] += 1);
    (1..ends.len()).for_each(|i| ends[i] += ends[i - 1]);
    let mut order = vec![0u32; ends[ends.len() - 1]];
    for change in changes() {
        let end = &mut ends[when(change)];
        order[*end] = change as u32;
        *end += 1;
    }

    let (mut products, mut delta) = (Products::new(flows), vec![0.0; size]);
    let (mut vectors, mut updated) =
        (vec![0.0; sample.factors.len() * size], vec![NONE; sample.factors.len()]);
    Ok(Moments::run(flows, outputs, |done, moments| {
        let mut largest = 0.0f64;
        for &change in &order[done.checked_sub(1).map_or(0, |before| ends[before])..ends[done]] {
            let (row, leaving) = (change as usize / 2, change % 2 == 1);
            let (unit, weight) = (sample.unit.map_or(row, |unit| unit[row] as usize), sample.weights[row]);
            let z = &mut vectors[unit * size..][..size];
            if updated[unit] != NONE {
                products.advance(z, updated[unit] as usize, done);
            }
            updated[unit] = done as u32;
            delta.fill(0.0);
            delta[dimensions + sample.sets.set_of(row)] = if leaving { -weight } else { weight };
            if leaving && rows[row][2] != NONE {
                for flow in (rows[row][2] as usize * flows.per_jump..).take(flows.per_jump) {
                    flows.send(flow, weight * flows.rates[flow][2], &mut delta, 1);
                }
            } else if let Some(kind) = opens(row).filter(|_| !leaving) {
                let influence = &sample.initial[kind as usize * dimensions..][..dimensions];
                delta.iter_mut().zip(influence).for_each(|(out, value)| *out = weight * value);
            }
            // (z + d)(z + d)' - z z' = d m' + m d', with m halfway between the old vector and the new.
            for (i, &d) in delta.iter().enumerate().filter(|(_, d)| **d != 0.0) {
                largest = if i < dimensions { largest.max(sample.factors[unit] * d * d) } else { largest };
                for j in 0..size {
                    let term = sample.factors[unit] * d * (z[j] + 0.5 * delta[j]);
                    moments[i * size + j] += term;
                    moments[j * size + i] += term;
                }
            }
            z.iter_mut().zip(&delta).for_each(|(value, d)| *value += d);
        }
        largest
    }))
}
