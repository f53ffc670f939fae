//! The likelihood of the recruited: each history's density over the probability of being recruited.
//!
//! That probability is an integral over the histories that are still alive at recruitment, so its
//! derivatives are the mean and the covariance of their scores. It is taken by Gauss quadrature between
//! all kinks, once for each pattern of covariates and dates.
//!
//! The parameters are the log rates of the three hazards' intervals; the effect of the time to illness on
//! later death; the log heights of the origins' pieces; and each hazard's coefficients. All but the
//! coefficients are *local*: the derivatives are found for them first, and then spread over the covariates.

use std::ops::Range;

use super::{Origins, intervals};
use crate::error::{Result, same_lengths};
use crate::parallel::{add_into, chunks, in_order};
use crate::quadrature::gauss;

const NODES: usize = 8;

pub struct Model<'a> {
    /// For each hazard: its cut points; none at all if it does not act.
    pub cuts: [Option<&'a [f64]>; 3],
    /// How many covariates each hazard has.
    pub widths: [usize; 3],
    /// By pattern: the covariates of all three hazards.
    pub covariates: &'a [f64],
    /// By pattern: the recruitment date, and the origin or else the last one that is recruited.
    pub patterns: &'a [[f64; 2]],
    /// The breaks of the origins' density, if the likelihood is not conditional on them.
    pub breaks: Option<&'a [f64]>,
    /// The unit in which the time to illness is a covariate.
    pub unit: f64,
    /// By row: the time spent healthy; how that ended (0 censored, 1 ill, 2 dead); the time spent ill;
    /// whether that ended in death; the pattern; and the origin's piece.
    pub histories: &'a [[f64; 6]],
}

pub struct Sums {
    /// The log-likelihood, its gradient and its Hessian.
    pub totals: Vec<f64>,
    /// By pattern: the probability of recruitment, then the gradient of its logarithm.
    pub patterns: Vec<f64>,
    /// By row: the gradient of the history's log density, if it was asked for.
    pub rows: Vec<f64>,
}

/// One pattern's hazards, and the moments of the scores of the histories that have been added.
struct Local<'a> {
    model: &'a Model<'a>,
    cells: [Range<usize>; 3],
    parameters: &'a [f64],
    rates: Vec<f64>,
    score: Vec<f64>,
    mass: f64,
    mean: Vec<f64>,
    curvature: Vec<f64>,
}

impl<'a> Local<'a> {
    fn new(model: &'a Model, parameters: &'a [f64]) -> Self {
        let mut end = 0;
        let cells = model.cuts.map(|cuts| {
            let start = end;
            end += cuts.map_or(0, |cuts| cuts.len() + 1);
            start..end
        });
        let size = parameters.len() - model.widths.iter().sum::<usize>();
        let zeros = |len: usize| vec![0.0; len];
        Self {
            model,
            cells,
            parameters,
            rates: zeros(end),
            score: zeros(size),
            mass: 0.0,
            mean: zeros(size),
            curvature: zeros(size * size),
        }
    }

    fn covariates(&self, pattern: usize) -> impl Iterator<Item = (usize, f64)> + use<'a> {
        let (widths, all) = (self.model.widths, self.model.widths.iter().sum::<usize>());
        let hazards = (0..3).flat_map(move |hazard| std::iter::repeat_n(hazard, widths[hazard]));
        hazards.zip(self.model.covariates[pattern * all..][..all].iter().copied())
    }

    fn begin(&mut self, pattern: usize) {
        let mut eta = [0.0; 3];
        self.covariates(pattern)
            .zip(&self.parameters[self.score.len()..])
            .for_each(|((hazard, x), b)| eta[hazard] += x * b);
        for (cells, eta) in self.cells.iter().zip(eta) {
            cells.clone().for_each(|cell| self.rates[cell] = (self.parameters[cell] + eta).exp());
        }
        self.mass = 0.0;
        self.mean.fill(0.0);
        self.curvature.fill(0.0);
    }

    /// Adds a history with a weight, which `density` makes of its log density, and returns that.
    fn add(
        &mut self,
        [healthy, kind, ill, died]: [f64; 4],
        piece: Option<usize>,
        density: impl Fn(f64) -> f64,
        squared: bool,
    ) -> f64 {
        let (size, effect) = (self.score.len(), self.rates.len());
        let (time, mut log) = (healthy / self.model.unit, 0.0);
        let mut exposures = [0.0; super::MOST_CELLS];
        self.score.fill(0.0);
        for (hazard, length, event) in
            [(0, healthy, kind == 1.0), (1, healthy, kind == 2.0), (2, ill, died == 1.0)]
        {
            let factor = if hazard == 2 { (self.parameters[effect] * time).exp() } else { 1.0 };
            for ((low, high), cell) in
                intervals(self.model.cuts[hazard].unwrap_or(&[])).zip(self.cells[hazard].clone())
            {
                let here = event && length <= high && (length > low || low == 0.0);
                exposures[cell] = factor * self.rates[cell] * (length.min(high) - low).max(0.0);
                self.score[cell] = f64::from(u8::from(here)) - exposures[cell];
                log += if here { (factor * self.rates[cell]).ln() } else { 0.0 } - exposures[cell];
            }
        }
        self.score[effect] = time * self.score[self.cells[2].clone()].iter().sum::<f64>();
        if let Some(piece) = piece {
            self.score[effect + 1 + piece] = 1.0;
            log += self.parameters[effect + 1 + piece];
        }
        let weight = density(log);
        self.mass += weight;
        for (i, &a) in self.score.iter().enumerate().filter(|(_, a)| **a != 0.0) {
            self.mean[i] += weight * a;
            if squared {
                self.curvature[i * size..]
                    .iter_mut()
                    .zip(&self.score)
                    .for_each(|(sum, b)| *sum += weight * a * b);
            }
        }
        for (cell, exposure) in exposures[..effect].iter().enumerate() {
            self.curvature[cell * size + cell] -= weight * exposure;
            if self.cells[2].contains(&cell) {
                for (place, power) in [
                    (cell * size + effect, time),
                    (effect * size + cell, time),
                    (effect * size + effect, time * time),
                ] {
                    self.curvature[place] -= weight * exposure * power;
                }
            }
        }
        log
    }

    /// Nodes and weights between some kinks, in steps short enough for the fastest hazard.
    fn nodes(
        &self,
        rule: &([f64; NODES], [f64; NODES]),
        (from, to): (f64, f64),
        kinks: impl Iterator<Item = f64>,
    ) -> Vec<(f64, f64)> {
        let mut points: Vec<f64> = kinks.filter(|&t| from < t && t < to).chain([from, to]).collect();
        points.sort_by(f64::total_cmp);
        let (fastest, mut nodes) =
            (self.rates.iter().fold(0.0, |most: f64, rate| most.max(*rate)), Vec::new());
        for ends in points.windows(2).filter(|ends| ends[0] < ends[1]) {
            let steps = (fastest * (ends[1] - ends[0]) / 3.0).ceil().clamp(1.0, 200.0);
            let width = (ends[1] - ends[0]) / steps;
            for step in 0..steps as usize {
                nodes.extend(
                    rule.0.iter().zip(rule.1).map(|(x, w)| (ends[0] + (step as f64 + x) * width, w * width)),
                );
            }
        }
        nodes
    }

    /// Adds all the histories that are alive `since` after their origin.
    fn add_survivors(
        &mut self,
        rule: &([f64; NODES], [f64; NODES]),
        since: f64,
        piece: Option<usize>,
        weight: f64,
    ) {
        let [first, second, after] = self.model.cuts.map(|cuts| cuts.unwrap_or(&[]));
        self.add([since, 0.0, 0.0, 0.0], piece, |log| weight * log.exp(), true);
        let kinks = first.iter().chain(second).copied().chain(after.iter().map(|cut| since - cut));
        for (onset, share) in self.nodes(rule, (0.0, since), kinks) {
            self.add([onset, 1.0, since - onset, 0.0], piece, |log| weight * share * log.exp(), true);
        }
    }

    /// Makes the moments those of the logarithm of the probability of recruitment, and returns that.
    fn integrate(&mut self, rule: &([f64; NODES], [f64; NODES]), [recruitment, origin]: [f64; 2]) -> f64 {
        let mut total = 1.0;
        match self.model.breaks {
            None => self.add_survivors(rule, (recruitment - origin).max(0.0), None, 1.0),
            Some(breaks) => {
                let [first, second, after] = self.model.cuts.map(|cuts| cuts.unwrap_or(&[]));
                let onsets = || first.iter().chain(second).copied().chain([0.0]);
                total = 0.0;
                for (start, end, piece) in
                    (Origins { breaks, heights: &[] }).between(f64::NEG_INFINITY, origin)
                {
                    total += (end - start) * self.parameters[self.rates.len() + 1 + piece].exp();
                    let kinks =
                        onsets().chain(onsets().flat_map(|onset| after.iter().map(move |cut| onset + cut)));
                    for (since, weight) in self.nodes(rule, (recruitment - end, recruitment - start), kinks) {
                        self.add_survivors(rule, since.max(0.0), Some(piece), weight);
                    }
                }
            }
        }
        let size = self.mean.len();
        self.mean.iter_mut().for_each(|value| *value /= self.mass);
        for (k, value) in self.curvature.iter_mut().enumerate() {
            *value = *value / self.mass - self.mean[k / size] * self.mean[k % size];
        }
        self.mass / total
    }

    /// Local derivatives, followed by those of the coefficients.
    fn spread(&self, pattern: usize, local: &[f64]) -> Vec<f64> {
        let by_hazard = self.cells.clone().map(|cells| local[cells].iter().sum::<f64>());
        local
            .iter()
            .copied()
            .chain(self.covariates(pattern).map(|(hazard, x)| x * by_hazard[hazard]))
            .collect()
    }

    /// Adds the moments, times a factor, to the value, gradient and Hessian.
    fn add_to(&self, pattern: usize, value: f64, factor: f64, totals: &mut [f64]) {
        let all = self.parameters.len();
        let rows: Vec<Vec<f64>> =
            self.curvature.chunks(self.mean.len()).map(|row| self.spread(pattern, row)).collect();
        let columns =
            (0..all).flat_map(|j| self.spread(pattern, &rows.iter().map(|row| row[j]).collect::<Vec<_>>()));
        let terms = [value].into_iter().chain(self.spread(pattern, &self.mean)).chain(columns);
        totals.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
    }
}

impl Model<'_> {
    pub fn evaluate(&self, weights: &[f64], parameters: &[f64], with_rows: bool) -> Result<Sums> {
        let cells: usize = self.cuts.iter().flatten().map(|cuts| cuts.len() + 1).sum();
        let (all, widths) = (parameters.len(), self.widths.iter().sum::<usize>());
        same_lengths(all, [cells.min(super::MOST_CELLS) + self.breaks.map_or(1, <[f64]>::len) + widths])?;
        same_lengths(self.histories.len(), [weights.len()])?;
        same_lengths(self.patterns.len() * widths, [self.covariates.len()])?;
        let (mut sums, rule) = (Sums { totals: Vec::new(), patterns: Vec::new(), rows: Vec::new() }, gauss());
        let mut recruited = vec![0.0; self.patterns.len()];
        self.histories
            .iter()
            .zip(weights)
            .for_each(|(history, weight)| recruited[history[4] as usize] += weight);

        let histories = |rows: &Range<usize>| {
            let (mut local, mut totals, mut scores) =
                (Local::new(self, parameters), vec![0.0; 1 + all + all * all], Vec::new());
            for row in rows.clone() {
                let [healthy, kind, ill, died, pattern, piece] = self.histories[row];
                local.begin(pattern as usize);
                let log = local.add(
                    [healthy, kind, ill, died],
                    self.breaks.map(|_| piece as usize),
                    |_| 1.0,
                    false,
                );
                local.add_to(pattern as usize, log, weights[row], &mut totals);
                scores.extend(if with_rows {
                    local.spread(pattern as usize, &local.mean)
                } else {
                    Vec::new()
                });
            }
            (totals, scores)
        };
        in_order(&chunks(weights.len(), 1 << 11), histories, |(totals, scores)| {
            add_into(&mut sums.totals, totals);
            sums.rows.extend(scores);
        });
        let patterns = |patterns: &Range<usize>| {
            let (mut local, mut totals, mut found) =
                (Local::new(self, parameters), vec![0.0; 1 + all + all * all], Vec::new());
            for pattern in patterns.clone() {
                local.begin(pattern);
                found.push(local.integrate(&rule, self.patterns[pattern]));
                found.extend(local.spread(pattern, &local.mean));
                local.add_to(pattern, local.mass.ln(), -recruited[pattern], &mut totals);
            }
            (totals, found)
        };
        let least = if self.breaks.is_some() { 1 << 4 } else { 1 << 10 };
        in_order(&chunks(self.patterns.len(), least), patterns, |(totals, found)| {
            add_into(&mut sums.totals, totals);
            sums.patterns.extend(found);
        });
        Ok(sums)
    }
}
