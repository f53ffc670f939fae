//! The weighted log-likelihood of a generalised linear model with its canonical link.
//!
//! Rows need no particular order.

use crate::error::{Result, same_lengths};
use crate::matrix::{BLOCK, Matrix, add_cross_products, add_weighted_sum, padded, products};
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
                let odds = (-eta.abs()).exp();
                let larger = (1.0 + odds).recip();
                (
                    eta.max(0.0) - larger.ln(),
                    if eta > 0.0 { larger } else { odds * larger },
                    odds * larger * larger,
                )
            }
            Self::Poisson => {
                let mean = eta.exp();
                (mean, mean, mean)
            }
        }
    }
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
                for (i, row) in block.enumerate() {
                    let eta = residuals[i] + self.offset.map_or(0.0, |offset| offset[row]);
                    let (cumulant, mean, variance) =
                        if weights[row] > 0.0 { self.family.cumulant(eta) } else { (0.0, 0.0, 0.0) };
                    sums[0] += weights[row] * (self.y[row] * eta - cumulant);
                    (residuals[i], variances[i]) =
                        (weights[row] * (self.y[row] - mean), weights[row] * variance);
                }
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
        let x = standardise(&[&[1.0; 4], &[0.0, 0.0, 1.0, 1.0]], &[0.0; 2], &[1.0; 2], None).unwrap();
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
