//! Covariates in row-major order, padded with zeros to whole vectors, and sums over their rows.
//!
//! The vector instructions are chosen at run time. None is fused, so every machine gives the same bits.

use std::ops::Range;

use multiversion::multiversion;

use crate::elementary::exp;
use crate::error::{Error, Result, same_lengths};
use crate::parallel::{add_into, chunks, for_each_part, in_order};

pub const LANES: usize = 4;
pub type Lanes = [f64; LANES];
/// The rows that are worked on at a time, so that they stay in the fastest cache.
pub const BLOCK: usize = 128;

#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    pub values: &'a [Lanes],
    pub columns: usize,
}

/// Some columns, each less its centre and over its scale.
pub fn standardise(columns: &[&[f64]], centre: &[f64], scale: &[f64]) -> Result<Vec<f64>> {
    let (rows, width) =
        (columns.first().map_or(0, |column| column.len()), columns.len().next_multiple_of(LANES));
    same_lengths(rows, columns.iter().map(|column| column.len()))?;
    let mut values = vec![0.0; rows * width];
    for_each_part(&mut values, &chunks(rows, 1 << 14), width, |range, part| {
        for (start, block) in range.step_by(4 * BLOCK).zip(part.chunks_mut(4 * BLOCK * width)) {
            for (j, column) in columns.iter().enumerate() {
                let inverse = scale[j].recip();
                for (row, out) in (start..).zip(block.chunks_exact_mut(width)) {
                    out[j] = (column[row] - centre[j]) * inverse;
                }
            }
        }
    });
    Ok(values)
}

impl<'a> Matrix<'a> {
    pub fn new(values: &'a [f64], columns: usize) -> Result<Self> {
        if columns == 0 || !values.len().is_multiple_of(columns.next_multiple_of(LANES)) {
            return Err(Error::Input("the covariates are not a padded matrix".into()));
        }
        Ok(Self { values: values.as_chunks().0, columns })
    }

    /// The number of vectors in a row.
    pub fn width(&self) -> usize {
        self.columns.div_ceil(LANES)
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.width()
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self { values: &self.values[rows.start * self.width()..rows.end * self.width()], ..*self }
    }

    pub fn row(&self, row: usize) -> &'a [Lanes] {
        &self.values[row * self.width()..][..self.width()]
    }
}

impl Matrix<'_> {
    /// The weighted sums of the columns. `weigh` fills in the weights of a block of rows.
    pub fn weighted_sum(&self, weigh: impl Fn(Range<usize>, &mut [f64; BLOCK]) + Sync) -> Vec<f64> {
        self.fold(self.columns, weigh, add_weighted_sum)
    }

    /// Their weighted cross-products.
    pub fn cross_products(&self, weigh: impl Fn(Range<usize>, &mut [f64; BLOCK]) + Sync) -> Vec<f64> {
        self.fold(self.columns * self.columns, weigh, add_cross_products)
    }

    fn fold(
        &self,
        size: usize,
        weigh: impl Fn(Range<usize>, &mut [f64; BLOCK]) + Sync,
        add: fn(Matrix, &[f64], &mut [f64]),
    ) -> Vec<f64> {
        let work = |rows: &Range<usize>| {
            let (mut sums, mut weights) = (vec![0.0; size], [0.0; BLOCK]);
            for block in rows.clone().step_by(BLOCK).map(|start| start..rows.end.min(start + BLOCK)) {
                weigh(block.clone(), &mut weights);
                add(self.slice(block), &weights, &mut sums);
            }
            sums
        };
        let mut total = Vec::new();
        in_order(&chunks(self.rows(), 1 << 16), work, |part| add_into(&mut total, part));
        total
    }
}

/// Weighted cross-products of vectors that come one at a time.
pub struct CrossProducts {
    columns: usize,
    rows: Vec<Lanes>,
    weights: Vec<f64>,
    sums: Vec<f64>,
}

impl CrossProducts {
    pub fn new(columns: usize) -> Self {
        Self { columns, rows: Vec::new(), weights: Vec::new(), sums: vec![0.0; columns * columns] }
    }

    #[inline(always)]
    pub fn push(&mut self, row: &[Lanes], weight: f64) {
        self.rows.extend_from_slice(row);
        self.weights.push(weight);
        if self.weights.len() == BLOCK {
            self.flush();
        }
    }

    fn flush(&mut self) {
        add_cross_products(
            Matrix { values: &self.rows, columns: self.columns },
            &self.weights,
            &mut self.sums,
        );
        self.rows.clear();
        self.weights.clear();
    }

    pub fn finish(mut self) -> Vec<f64> {
        self.flush();
        self.sums
    }
}

/// Each row's weight times the exponential of its linear predictor.
pub fn relative_risks(
    x: Matrix,
    coefficients: &[f64],
    offset: Option<&[f64]>,
    weights: &[f64],
    risks: &mut Vec<f64>,
) {
    let coefficients = padded(coefficients);
    risks.resize(x.rows(), 0.0);
    for_each_part(risks, &chunks(x.rows(), 1 << 16), 1, |rows, part| {
        products(x.slice(rows.clone()), &coefficients, part);
        if let Some(offset) = offset {
            part.iter_mut().zip(&offset[rows.clone()]).for_each(|(eta, offset)| *eta += offset);
        }
        weighted_exponentials(part, &weights[rows]);
    });
}

#[multiversion(targets("x86_64+avx2"))]
fn weighted_exponentials(values: &mut [f64], weights: &[f64]) {
    for (value, weight) in values.iter_mut().zip(weights) {
        *value = weight * exp(*value);
    }
}

/// How many rows ahead a loop asks for the scattered values that it will need.
pub const AHEAD: usize = 12;
/// The bytes above which a table no longer stays in a core's own cache.
pub const CACHED: usize = 1 << 20;

/// Starts to bring some values into the cache, if they exist.
#[inline(always)]
pub fn prefetch<T>(values: &[T], range: Range<usize>) {
    #[cfg(target_arch = "x86_64")]
    for value in values.get(range).into_iter().flatten() {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and it only hints at a valid address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (values, range);
}

/// A vector padded as a row is.
pub fn padded(vector: &[f64]) -> Vec<Lanes> {
    vector.chunks(LANES).map(|part| std::array::from_fn(|i| part.get(i).copied().unwrap_or(0.0))).collect()
}

#[inline(always)]
pub fn add_scaled(sum: &mut Lanes, factor: f64, x: &Lanes) {
    *sum = std::array::from_fn(|k| sum[k] + factor * x[k]);
}

/// Each row's product with a padded vector.
#[multiversion(targets("x86_64+avx2"))]
pub fn products(x: Matrix<'_>, vector: &[Lanes], out: &mut [f64]) {
    for (row, out) in x.values.chunks_exact(vector.len()).zip(out) {
        let mut sum = [0.0; LANES];
        for (a, b) in row.iter().zip(vector) {
            sum = std::array::from_fn(|k| sum[k] + a[k] * b[k]);
        }
        *out = (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
}

/// Adds the weighted sum of the rows to `sum`, which has one element a column.
#[multiversion(targets("x86_64+avx2"))]
pub fn add_weighted_sum(x: Matrix<'_>, weights: &[f64], sum: &mut [f64]) {
    for (i, out) in sum.chunks_mut(LANES).enumerate() {
        let mut part = [0.0; LANES];
        for (row, &weight) in x.values.chunks_exact(x.width()).zip(weights) {
            add_scaled(&mut part, weight, &row[i]);
        }
        out.iter_mut().zip(part).for_each(|(sum, value)| *sum += value);
    }
}

/// Adds the weighted cross-products of the columns to `sum`, which is `columns x columns`.
#[multiversion(targets("x86_64+avx2"))]
pub fn add_cross_products(x: Matrix<'_>, weights: &[f64], sum: &mut [f64]) {
    let (width, size) = (x.width(), x.columns);
    for i in 0..width {
        for j in i..width {
            let mut tile = [[0.0; LANES]; LANES];
            for (row, &weight) in x.values.chunks_exact(width).zip(weights) {
                let scaled: Lanes = row[j].map(|value| weight * value);
                tile.iter_mut().zip(row[i]).for_each(|(sums, value)| add_scaled(sums, value, &scaled));
            }
            for (a, sums) in (i * LANES..size).zip(tile) {
                for (b, value) in (j * LANES..size).zip(sums).filter(|(b, _)| *b >= a) {
                    sum[a * size + b] += value;
                    sum[b * size + a] = sum[a * size + b];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_agree_with_plain_loops() {
        let columns: Vec<Vec<f64>> =
            (0..6).map(|j| (0..9).map(|i| f64::from(i * j % 7 - i)).collect()).collect();
        let borrowed: Vec<&[f64]> = columns.iter().map(Vec::as_slice).collect();
        let values = standardise(&borrowed, &[0.0; 6], &[1.0; 6]).unwrap();
        let (weights, mut sums): (Vec<f64>, _) = ((0..9).map(f64::from).collect(), vec![0.0; 36]);
        add_cross_products(Matrix::new(&values, 6).unwrap(), &weights, &mut sums);
        for (k, sum) in sums.iter().enumerate() {
            assert_eq!(*sum, (0..9).map(|i| weights[i] * columns[k / 6][i] * columns[k % 6][i]).sum::<f64>());
        }
    }
}
