//! Linearised covariance: influence values summed by sampling unit, then squared.
//!
//! With `u` a unit's total of weight times influence, and `s` a stratum's total of `u`, the result is
//! the sum over strata of `scale * sum(u u' / copies) - centre * s s'`. One unit is held at a time,
//! so memory grows with the number of estimates, never with rows times estimates. Rows need no
//! particular order; units must be numbered stratum by stratum.

use std::ops::Range;

use crate::error::{Result, same_lengths};
use crate::matrix::{CrossProducts, Lanes, padded};
use crate::parallel::{add_into, chunks, in_order};

/// A vector that knows which of its elements were touched.
pub struct Sparse {
    values: Vec<f64>,
    seen: Vec<bool>,
    touched: Vec<u32>,
    /// How many of the first elements are touched as a block.
    leading: usize,
}

impl Sparse {
    fn new(len: usize) -> Self {
        Self { values: vec![0.0; len], seen: vec![false; len], touched: Vec::new(), leading: 0 }
    }

    #[inline(always)]
    pub fn add(&mut self, index: usize, value: f64) {
        if !self.seen[index] {
            self.seen[index] = true;
            self.touched.push(index as u32);
        }
        self.values[index] += value;
    }

    /// The first elements, to add to all at once. None of them may be given to `add` as well.
    #[inline(always)]
    pub fn leading(&mut self, len: usize) -> &mut [f64] {
        self.leading = len;
        &mut self.values[..len]
    }

    /// Moves the touched elements into `entries`, and leaves the vector zero.
    fn drain_into(&mut self, entries: &mut Entries) {
        entries.clear();
        entries.extend(
            self.values[..std::mem::take(&mut self.leading)].iter_mut().map(std::mem::take).enumerate(),
        );
        entries.extend(self.touched.drain(..).map(|index| {
            self.seen[index as usize] = false;
            (index as usize, std::mem::take(&mut self.values[index as usize]))
        }));
    }
}

type Entries = Vec<(usize, f64)>;

/// The derivatives of some estimates with respect to each row's weight.
pub trait Influence: Sync {
    fn rows(&self) -> usize;
    fn estimates(&self) -> usize;
    /// Adds `weight` times the row's derivatives to `sum`.
    fn add(&self, row: usize, weight: f64, sum: &mut Sparse);
}

/// Derivatives held as a row-major matrix.
pub struct Dense<'a> {
    pub values: &'a [f64],
    pub columns: usize,
}

impl Influence for Dense<'_> {
    fn rows(&self) -> usize {
        self.values.len() / self.columns.max(1)
    }

    fn estimates(&self) -> usize {
        self.columns
    }

    fn add(&self, row: usize, weight: f64, sum: &mut Sparse) {
        let values = &self.values[row * self.columns..][..self.columns];
        sum.leading(self.columns).iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
    }
}

pub struct Units<'a> {
    /// Each row's unit; without it, each row is its own.
    pub unit: Option<&'a [u32]>,
    /// Each unit's stratum; without it, there is one.
    pub stratum: Option<&'a [u32]>,
    /// How many identical, independent units each one stands for.
    pub copies: Option<&'a [f64]>,
    pub scale: &'a [f64],
    pub centre: &'a [f64],
}

impl Units<'_> {
    fn of(&self, row: usize) -> usize {
        self.unit.map_or(row, |unit| unit[row] as usize)
    }

    /// The rows in the order of their units, unless they stand so already.
    fn order(&self) -> Option<Vec<u32>> {
        let unit = self.unit.filter(|unit| !unit.is_sorted())?;
        let mut keys: Vec<u64> = unit.iter().zip(0u64..).map(|(&u, row)| u64::from(u) << 32 | row).collect();
        keys.sort_unstable();
        Some(keys.into_iter().map(|key| key as u32).collect())
    }
}

/// Linear combinations of the estimates: a row-major `estimates x columns` matrix.
pub struct Directions<'a> {
    values: &'a [f64],
    columns: usize,
    /// The span of each row that is not zero.
    spans: Vec<Range<usize>>,
}

impl<'a> Directions<'a> {
    pub fn new(values: &'a [f64], columns: usize) -> Self {
        let span = |row: &[f64]| {
            let first = row.iter().position(|&v| v != 0.0).unwrap_or(0);
            first..row.iter().rposition(|&v| v != 0.0).map_or(0, |last| last + 1)
        };
        Self { values, columns, spans: values.chunks(columns.max(1)).map(span).collect() }
    }

    /// Replaces `entries` by their combinations. `scratch` is zero before and after.
    fn project(&self, entries: &mut Entries, scratch: &mut [f64]) {
        let (mut first, mut last) = (self.columns, 0);
        for &(i, value) in entries.iter().filter(|(i, _)| !self.spans[*i].is_empty()) {
            let span = self.spans[i].clone();
            (first, last) = (first.min(span.start), last.max(span.end));
            let row = &self.values[i * self.columns..][span.clone()];
            scratch[span].iter_mut().zip(row).for_each(|(sum, d)| *sum += value * d);
        }
        entries.clear();
        entries.extend((first..last).map(|j| (j, std::mem::take(&mut scratch[j]))));
    }
}

/// Each row's derivatives along `directions`: a row-major `rows x columns` matrix.
pub fn by_row(influence: &impl Influence, directions: &Directions) -> Result<Vec<f64>> {
    same_lengths(influence.estimates(), [directions.spans.len()])?;
    let mut result = Vec::with_capacity(influence.rows() * directions.columns);
    let work = |rows: &Range<usize>| {
        let mut values = vec![0.0; rows.len() * directions.columns];
        let (mut sum, mut entries) = (Sparse::new(influence.estimates()), Entries::new());
        let mut scratch = vec![0.0; directions.columns];
        for (row, out) in rows.clone().zip(values.chunks_mut(directions.columns.max(1))) {
            influence.add(row, 1.0, &mut sum);
            sum.drain_into(&mut entries);
            directions.project(&mut entries, &mut scratch);
            entries.iter().for_each(|&(j, value)| out[j] = value);
        }
        values
    };
    in_order(&chunks(influence.rows(), influence.estimates().max(1 << 14)), work, |part| result.extend(part));
    Ok(result)
}

/// Each unit's totals of weight times influence, as units, estimates and values. A pair may come twice.
pub fn unit_totals(
    influence: &impl Influence,
    weights: &[f64],
    unit: &[u32],
) -> Result<(Vec<u32>, Vec<u32>, Vec<f64>)> {
    same_lengths(influence.rows(), [weights.len(), unit.len()])?;
    let order = Units { unit: Some(unit), stratum: None, copies: None, scale: &[], centre: &[] }.order();
    let row_at = |position: usize| order.as_ref().map_or(position, |order| order[position] as usize);
    let work = |job: &Range<usize>| {
        let (mut sum, mut entries, mut found) =
            (Sparse::new(influence.estimates()), Entries::new(), Vec::new());
        for position in job.clone() {
            let row = row_at(position);
            influence.add(row, weights[row], &mut sum);
            if position + 1 == job.end || unit[row_at(position + 1)] != unit[row] {
                sum.drain_into(&mut entries);
                found.extend(entries.iter().map(|&(i, value)| (unit[row], i as u32, value)));
            }
        }
        found
    };
    let mut totals = (Vec::new(), Vec::new(), Vec::new());
    in_order(&chunks(unit.len(), influence.estimates().max(1 << 16)), work, |part| totals.extend(part));
    Ok(totals)
}

/// Sums of squares, or of all cross-products.
struct Squares {
    values: Vec<f64>,
    size: usize,
    full: bool,
    /// Vectors with no gaps are multiplied out a block at a time.
    dense: Option<(CrossProducts, Vec<Lanes>)>,
}

impl Squares {
    fn new(size: usize, full: bool) -> Self {
        let dense = (full && size <= 512).then(|| (CrossProducts::new(size), padded(&vec![0.0; size])));
        Self { values: vec![0.0; if full { size * size } else { size }], size, full, dense }
    }

    fn add(&mut self, entries: &Entries, factor: f64) {
        if let Some((products, row)) =
            self.dense.as_mut().filter(|_| entries.len() == self.size && self.size > 0)
        {
            entries.iter().for_each(|&(i, value)| row.as_flattened_mut()[i] = value);
            return products.push(row, factor);
        }
        for &(i, a) in entries {
            if self.full {
                let row = &mut self.values[i * self.size..][..self.size];
                entries.iter().for_each(|&(j, b)| row[j] += factor * (a * b));
            } else {
                self.values[i] += factor * a * a;
            }
        }
    }

    fn finish(mut self) -> Vec<f64> {
        if let Some((products, _)) = self.dense.filter(|_| self.size > 0) {
            add_into(&mut self.values, products.finish());
        }
        self.values
    }
}

/// The variances of the estimates, or of `directions` through them; with `full`, the whole matrix.
pub fn covariance(
    influence: &impl Influence,
    weights: &[f64],
    units: &Units,
    directions: Option<&Directions>,
    full: bool,
) -> Result<Vec<f64>> {
    let rows = influence.rows();
    same_lengths(rows, [weights.len()].into_iter().chain(units.unit.map(<[u32]>::len)))?;
    same_lengths(influence.estimates(), directions.map(|d| d.spans.len()))?;
    let size = directions.map_or(influence.estimates(), |d| d.columns);
    let order = units.order();
    let row_at = |position: usize| order.as_ref().map_or(position, |order| order[position] as usize);
    let begins_unit = |p: usize| p == 0 || p >= rows || units.of(row_at(p)) != units.of(row_at(p - 1));
    let align = |p: usize| (p..).find(|&p| begins_unit(p)).unwrap_or(rows);

    let mut centring = Squares::new(size, full);
    let jobs = chunks(rows, (centring.values.len().max(influence.estimates()) / 2).max(1 << 14));
    let work = |job: &Range<usize>| {
        let (mut squares, mut strata) = (Squares::new(size, full), Vec::new());
        let (mut unit_sum, mut stratum_sum) = (Sparse::new(influence.estimates()), Sparse::new(size));
        let (mut entries, mut scratch) = (Entries::new(), vec![0.0; size]);
        let stratum_of = |unit: usize| units.stratum.map_or(0, |stratum| stratum[unit] as usize);
        let end = align(job.end);
        for position in align(job.start)..end {
            let row = row_at(position);
            if weights[row] != 0.0 {
                influence.add(row, weights[row], &mut unit_sum);
            }
            if !begins_unit(position + 1) {
                continue;
            }
            let (unit, stratum) = (units.of(row), stratum_of(units.of(row)));
            let factor = units.scale[stratum] / units.copies.map_or(1.0, |copies| copies[unit]);
            unit_sum.drain_into(&mut entries);
            if let Some(directions) = directions {
                directions.project(&mut entries, &mut scratch);
            }
            squares.add(&entries, factor);
            if units.centre[stratum] != 0.0 {
                entries.iter().for_each(|&(i, value)| stratum_sum.add(i, value));
                if position + 1 == end || stratum_of(units.of(row_at(position + 1))) != stratum {
                    stratum_sum.drain_into(&mut entries);
                    strata.push((stratum, entries.clone()));
                }
            }
        }
        (squares.finish(), strata)
    };

    // A stratum may span several jobs, so its total is squared only once the next one begins.
    let (mut total, mut open, mut stratum_sum, mut entries) = (Vec::new(), 0, Sparse::new(size), Vec::new());
    let mut close = |sum: &mut Sparse, stratum: usize| {
        sum.drain_into(&mut entries);
        centring.add(&entries, units.centre[stratum]);
    };
    in_order(&jobs, work, |(squares, strata)| {
        add_into(&mut total, squares);
        for (stratum, part) in strata {
            if stratum != open {
                close(&mut stratum_sum, std::mem::replace(&mut open, stratum));
            }
            part.into_iter().for_each(|(i, value)| stratum_sum.add(i, value));
        }
    });
    close(&mut stratum_sum, open);
    for (value, centre) in total.iter_mut().zip(centring.finish()) {
        // What is left after near-total cancellation is rounding error.
        *value = if (*value - centre).abs() <= 1e-13 * value.abs() { 0.0 } else { *value - centre };
    }
    Ok(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strata_that_span_jobs_are_centred_once() {
        // Two strata of 25,000 units with two rows each, interleaved; unit u totals 2 * (u % 2).
        let unit: Vec<u32> = (0..100_000).map(|row| row % 50_000).collect();
        let stratum: Vec<u32> = (0..50_000).map(|u| u / 25_000).collect();
        let values: Vec<f64> = unit.iter().map(|u| f64::from(u % 2)).collect();
        let centre = [1.0 / 25_000.0, 3.0 / 25_000.0];
        let units = Units {
            unit: Some(&unit),
            stratum: Some(&stratum),
            copies: None,
            scale: &[1.0, 3.0],
            centre: &centre,
        };
        let dense = Dense { values: &values, columns: 1 };
        let variance = covariance(&dense, &vec![1.0; 100_000], &units, None, false).unwrap();
        assert!((variance[0] - 4.0 * 25_000.0).abs() < 1e-6);
    }

    #[test]
    fn directions_give_the_covariance_of_combinations() {
        let dense = Dense { values: &[1.0, 2.0, -3.0, 1.0], columns: 2 };
        let units = Units { unit: None, stratum: None, copies: None, scale: &[1.0], centre: &[0.0] };
        let sum_and_second = Directions::new(&[1.0, 0.0, 1.0, 1.0], 2);
        let matrix = covariance(&dense, &[1.0, 1.0], &units, Some(&sum_and_second), true).unwrap();
        assert_eq!(matrix, [13.0, 4.0, 4.0, 5.0]);
    }
}
