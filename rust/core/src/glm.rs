//! The weighted log-likelihood of a generalised linear model with its canonical link.
//!
//! Rows need no particular order.

use multiversion::multiversion;

use crate::elementary::{exp, ln_1p};
use crate::error::{Result, same_lengths};
use crate::matrix::{
    BLOCK, Lanes, Matrix, add_cross_products, add_scaled, add_weighted_sum, padded, products,
};
use crate::newton::{Evaluation, Fit, maximise};
use crate::parallel::{add_into, chunks, in_order};

#[derive(Clone, Copy)]
pub enum Family {
    Linear,
    Logistic,
    Poisson,
}

impl Family {
    /// The cumulant function at a linear predictor, and its first two derivatives: the mean and variance.
    #[inline(always)]
    fn cumulant(self, eta: f64) -> (f64, f64, f64) {
        match self {
            Self::Linear => (0.5 * eta * eta, eta, 1.0),
            Self::Logistic => {
                let odds = exp(-eta.abs());
                let larger = (1.0 + odds).recip();
                let (top, mean) = if eta > 0.0 { (eta, larger) } else { (0.0, odds * larger) };
                (top + ln_1p(odds), mean, odds * larger * larger)
            }
            Self::Poisson => {
                let mean = exp(eta);
                (mean, mean, mean)
            }
        }
    }
}

/// From linear predictors, in `residuals`, to each row's weighted residual and variance; returns the value.
#[multiversion(targets("x86_64+avx2"))]
fn terms(family: Family, y: &[f64], weights: &[f64], residuals: &mut [f64], variances: &mut [f64]) -> f64 {
    let (mut values, size) = ([0.0; BLOCK], y.len().min(BLOCK));
    let (weights, residuals, variances) = (&weights[..size], &mut residuals[..size], &mut variances[..size]);
    // One loop for each family, so that none has a branch.
    macro_rules! fill {
        ($family:expr) => {
            for i in 0..size {
                let (cumulant, mean, variance) = $family.cumulant(residuals[i]);
                values[i] = weights[i] * (y[i] * residuals[i] - cumulant);
                (residuals[i], variances[i]) = (weights[i] * (y[i] - mean), weights[i] * variance);
            }
        };
    }
    match family {
        Family::Linear => fill!(Family::Linear),
        Family::Logistic => fill!(Family::Logistic),
        Family::Poisson => fill!(Family::Poisson),
    }
    let mut sum = Lanes::default();
    values.as_chunks().0.iter().for_each(|part| add_scaled(&mut sum, 1.0, part));
    sum.iter().sum()
}

pub struct Glm<'a> {
    pub x: Matrix<'a>,
    pub y: &'a [f64],
    pub offset: Option<&'a [f64]>,
    pub family: Family,
}

impl Glm<'_> {
    pub fn fit(&self, weights: &[f64], start: &[f64], tolerance: f64) -> Result<Fit> {
        same_lengths(
            self.x.rows(),
            [self.y.len(), weights.len()].into_iter().chain(self.offset.map(<[f64]>::len)),
        )?;
        same_lengths(self.x.columns, [start.len()])?;
        maximise(|coefficients| self.evaluate(weights, coefficients), start, tolerance)
    }

    fn evaluate(&self, weights: &[f64], coefficients: &[f64]) -> Evaluation {
        let (size, coefficients, mut total) = (self.x.columns, padded(coefficients), Vec::new());
        let work = |rows: &std::ops::Range<usize>| {
            let mut sums = vec![0.0; 1 + size + size * size];
            let (mut residuals, mut variances) = ([0.0; BLOCK], [0.0; BLOCK]);
            for start in rows.clone().step_by(BLOCK) {
                let block = start..rows.end.min(start + BLOCK);
                let x = self.x.slice(block.clone());
                products(x, &coefficients, &mut residuals);
                if let Some(offset) = self.offset {
                    residuals.iter_mut().zip(&offset[block.clone()]).for_each(|(eta, offset)| *eta += offset);
                }
                sums[0] += terms(
                    self.family,
                    &self.y[block.clone()],
                    &weights[block],
                    &mut residuals,
                    &mut variances,
                );
                add_weighted_sum(x, &residuals, &mut sums[1..=size]);
                add_cross_products(x, &variances, &mut sums[1 + size..]);
            }
            sums
        };
        in_order(&chunks(self.y.len(), 1 << 15), work, |part| add_into(&mut total, part));
        Evaluation::unpack(&total, size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::standardise;

    #[test]
    fn a_two_by_two_table_gives_its_log_odds_ratio() {
        let x = standardise(&[&[1.0; 4], &[0.0, 0.0, 1.0, 1.0]], &[0.0; 2], &[1.0; 2]).unwrap();
        let model = Glm {
            x: Matrix::new(&x, 2).unwrap(),
            y: &[0.0, 1.0, 0.0, 1.0],
            offset: None,
            family: Family::Logistic,
        };
        let fit = model.fit(&[30.0, 10.0, 5.0, 20.0], &[0.0; 2], 1e-8).unwrap();
        assert!((fit.parameters[1] - 12f64.ln()).abs() < 1e-12);
    }
}
