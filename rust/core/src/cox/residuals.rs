//! Score residuals and the baseline hazard, from cumulative sums over the bins.

use super::{Cox, Work};
use crate::error::{Result, same_lengths};
use crate::linearise::{Influence, Sparse};
use crate::matrix::{Lanes, add_scaled};
use crate::risk::NONE;

/// The derivative of the gradient with respect to each row's weight. Its first element, for the column of
/// ones, is replaced by the martingale residual.
pub struct Residuals<'a> {
    model: &'a Cox<'a>,
    /// Each row's relative risk, without its weight.
    risks: Vec<f64>,
    /// Slot k + 1 holds the sum, from bin k on, of the hazard times the risk set's means. A bin with ties
    /// also has its events' means, and the part of that product which they are spared.
    bins: Vec<Lanes>,
    /// For each bin: the hazard per unit of event weight, and the weight times the first two squared terms.
    pub baseline: Vec<[f64; 3]>,
}

impl<'a> Residuals<'a> {
    pub fn new(
        model: &'a Cox<'a>,
        weights: &'a [f64],
        parameters: &[f64],
        with_baseline: bool,
    ) -> Result<Self> {
        same_lengths(model.x.columns, [parameters.len() + 1])?;
        let (data, mut work) = (model.weighted(weights)?, Work::default());
        model.fill_bins(&data, &[&[0.0], parameters].concat(), &mut work);
        let (width, count) = (model.x.width(), model.tied.len());
        let mut cumulative = vec![Lanes::default(); width];
        let mut baseline = vec![[0.0; 3]; if with_baseline { count } else { 0 }];
        model.sweep(&data, &mut work.bins, |bin, weight, terms, [all, leaving], bins| {
            let combine = |out: &mut [Lanes], a: f64, b: f64| {
                for ((sum, all), leaving) in out.iter_mut().zip(all).zip(leaving) {
                    add_scaled(sum, a, all);
                    add_scaled(sum, -b, leaving);
                }
            };
            combine(&mut cumulative, weight * terms.second[0], weight * terms.second[1]);
            bins[(bin + 1) * width..][..width].copy_from_slice(&cumulative);
            if model.tied[bin] != NONE {
                let own = &mut bins[(count + 1 + 2 * model.tied[bin] as usize) * width..][..2 * width];
                own.fill(Lanes::default());
                combine(&mut own[..width], terms.first[0], terms.first[1]);
                combine(&mut own[width..], weight * terms.second[1], weight * terms.second[2]);
            }
            if let Some(out) = baseline.get_mut(bin) {
                *out = [terms.first[0], weight * terms.second[0], weight * terms.second[1]];
            }
        });
        work.bins[..width].fill(Lanes::default());
        work.risks
            .iter_mut()
            .zip(weights)
            .for_each(|(risk, &weight)| *risk = if weight > 0.0 { *risk / weight } else { 0.0 });
        Ok(Self { model, risks: work.risks, bins: work.bins, baseline })
    }

    /// The sum from a bin on; zero beyond the last.
    #[inline(always)]
    fn from(&self, bin: usize) -> &[f64] {
        self.slot(if bin < self.model.tied.len() { bin + 1 } else { 0 })
    }

    #[inline(always)]
    fn slot(&self, slot: usize) -> &[f64] {
        let width = self.model.x.width();
        &self.bins[slot * width..][..width].as_flattened()[..self.model.x.columns]
    }

    /// Each bin's hazard times its risk set's means, of which the first is 1.
    pub fn increments(&self) -> Vec<f64> {
        (0..self.model.tied.len())
            .flat_map(|bin| self.from(bin).iter().zip(self.from(bin + 1)).map(|(a, b)| a - b))
            .collect()
    }

    /// The mean covariates that a bin's events are compared with: `factor x (a - b)`.
    #[inline(always)]
    fn means(&self, bin: usize) -> (f64, &[f64], &[f64]) {
        match self.model.tied[bin] {
            NONE => {
                let (a, b) = (self.from(bin), self.from(bin + 1));
                (if a[0] > b[0] { (a[0] - b[0]).recip() } else { 0.0 }, a, b)
            }
            tie => (1.0, self.slot(self.model.tied.len() + 1 + 2 * tie as usize), self.slot(0)),
        }
    }

    pub fn event_means(&self) -> Vec<f64> {
        let each = (0..self.model.tied.len()).map(|bin| self.means(bin));
        each.flat_map(|(factor, a, b)| a.iter().zip(b).map(move |(a, b)| factor * (a - b))).collect()
    }
}

impl Influence for Residuals<'_> {
    fn rows(&self) -> usize {
        self.risks.len()
    }

    fn estimates(&self) -> usize {
        self.model.x.columns
    }

    fn add(&self, row: usize, weight: f64, sum: &mut Sparse) {
        let ([first, last, event], risk) = (self.model.rows[row], self.risks[row]);
        let (x, early, late) =
            (self.model.x.row(row).as_flattened(), self.from(first as usize), self.from(last as usize));
        let (mut own, mut spared, mut means) = (0.0, self.slot(0), (0.0, self.slot(0), self.slot(0)));
        if event != NONE {
            (own, means) = (self.model.emphasis(event as usize), self.means(event as usize));
            let tie = self.model.tied[event as usize];
            if tie != NONE {
                spared = self.slot(self.model.tied.len() + 2 + 2 * tie as usize);
            }
        }
        let (size, martingale) = (early.len(), own - risk * (early[0] - late[0] - spared[0]));
        let (out, x, late, spared, a, b) = (
            sum.leading(size),
            &x[..size],
            &late[..size],
            &spared[..size],
            &means.1[..size],
            &means.2[..size],
        );
        out[0] += weight * martingale;
        for j in 1..size {
            out[j] += weight
                * (martingale * x[j] - own * means.0 * (a[j] - b[j])
                    + risk * (early[j] - late[j] - spared[j]));
        }
    }
}
