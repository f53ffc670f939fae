//! Newton's method for a concave log-likelihood, with step halving.
//!
//! Parameters should be on a scale where a change of 1 is large, as with standardised covariates.
//! Where the maximum lies at infinity the likelihood flattens while the steps stay long; the
//! parameters that are still moving then are reported as diverging.

use nalgebra::{DMatrix, DVector};

use crate::error::{Error, Result};

const MOST_STEPS: usize = 100;
/// The longest step in any one parameter.
const LONGEST: f64 = 5.0;

pub struct Evaluation {
    pub value: f64,
    pub gradient: Vec<f64>,
    /// Minus the second derivatives, row-major.
    pub information: Vec<f64>,
}

impl Evaluation {
    /// For a hazard model whose baseline is profiled out, and whose first column is all ones.
    ///
    /// `observed` sums the events' covariates; `expected` is the cross-product of the rows weighted by their
    /// expected events, and `means` that of the risk sets' means weighted by their events.
    pub fn profiled(value: f64, observed: &[f64], expected: &[f64], means: &[f64]) -> Self {
        let size = observed.len();
        let places = (1..size).flat_map(|i| (1..size).map(move |j| i * size + j));
        // A covariate that is constant in every risk set leaves nothing but rounding error.
        let left = |k: usize| {
            Some(expected[k] - means[k]).filter(|d| d.abs() > 1e-12 * expected[k].abs()).unwrap_or(0.0)
        };
        Self {
            value,
            gradient: (1..size).map(|j| observed[j] - expected[j]).collect(),
            information: places.map(left).collect(),
        }
    }

    /// From `[value, gradient.., information..]`.
    pub fn unpack(sums: &[f64], size: usize) -> Self {
        Self { value: sums[0], gradient: sums[1..=size].to_vec(), information: sums[1 + size..].to_vec() }
    }
}

pub struct Fit {
    pub parameters: Vec<f64>,
    /// The last evaluation, which is within the tolerance of the parameters.
    pub at: Evaluation,
    pub diverging: Vec<bool>,
    /// The information at the start is singular, so no step was taken.
    pub singular: bool,
}

/// Solves `information x = gradient`, unless a pivot of the scaled matrix is below `least`.
pub fn solve(information: &[f64], gradient: &[f64], least: f64) -> Option<Vec<f64>> {
    let size = gradient.len();
    let scale: Vec<f64> = (0..size).map(|i| information[i * size + i].sqrt().recip()).collect();
    let scaled = DMatrix::from_fn(size, size, |i, j| information[i * size + j] * scale[i] * scale[j]);
    let factor =
        scaled.cholesky().filter(|factor| factor.l_dirty().diagonal().iter().all(|p| p * p > least))?;
    let solved = factor.solve(&DVector::from_fn(size, |i, _| gradient[i] * scale[i]));
    Some(solved.iter().zip(scale).map(|(x, scale)| x * scale).collect())
}

pub fn longest(step: &[f64]) -> f64 {
    step.iter().fold(0.0, |most, s| most.max(s.abs()))
}

/// Maximises from `start`, until a step is shorter than `tolerance`; that last step is taken too.
pub fn maximise(
    mut evaluate: impl FnMut(&[f64]) -> Evaluation,
    start: &[f64],
    tolerance: f64,
) -> Result<Fit> {
    let size = start.len();
    let (mut parameters, mut at) = (start.to_vec(), evaluate(start));
    if !at.value.is_finite() {
        return Err(Error::Fit("the likelihood is not finite at the starting values".into()));
    }
    let largest = (0..size).fold(0.0f64, |most, i| most.max(at.information[i * size + i]));
    let empty = (0..size).any(|i| at.information[i * size + i] <= 1e-13 * largest);
    let Some(mut step) = solve(&at.information, &at.gradient, 1e-11).filter(|_| !empty) else {
        return Ok(Fit { parameters, at, diverging: vec![false; size], singular: true });
    };
    let (negligible, mut flat) = (1e-10 * at.value.abs().max(1e-3 * largest), 0);
    for _ in 0..MOST_STEPS {
        let length = longest(&step);
        let gain: f64 = step.iter().zip(&at.gradient).map(|(s, g)| s * g).sum();
        flat = if gain < negligible { flat + 1 } else { 0 };
        if length < tolerance || flat > 3 {
            let diverging =
                step.iter().map(|s| length > tolerance.max(1e-3) && s.abs() > 1e-3 * length).collect();
            parameters.iter_mut().zip(step).filter(|_| length < tolerance).for_each(|(p, s)| *p += s);
            return Ok(Fit { parameters, at, diverging, singular: false });
        }
        let mut share = (LONGEST.max(longest(&parameters)) / length).min(1.0);
        loop {
            let trial: Vec<f64> = parameters.iter().zip(&step).map(|(p, s)| p + share * s).collect();
            let there = evaluate(&trial);
            if there.value.is_finite() && there.value >= at.value - 1e-2 * negligible {
                (parameters, at) = (trial, there);
                break;
            } else if share < 1e-10 {
                return Err(Error::Fit("no step raises the likelihood".into()));
            }
            share /= 2.0;
        }
        match solve(&at.information, &at.gradient, 1e-15) {
            Some(next) => step = next,
            None => flat = 4,
        }
    }
    Err(Error::Fit(format!("the fit did not converge in {MOST_STEPS} steps")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two Poisson counts, each with its own log mean.
    fn counts(observed: [f64; 2]) -> Fit {
        let evaluate = |b: &[f64]| Evaluation {
            value: (0..2).map(|i| observed[i] * b[i] - b[i].exp()).sum(),
            gradient: (0..2).map(|i| observed[i] - b[i].exp()).collect(),
            information: vec![b[0].exp(), 0.0, 0.0, b[1].exp()],
        };
        maximise(evaluate, &[0.0, 0.0], 1e-8).unwrap()
    }

    #[test]
    fn a_distant_maximum_is_found() {
        let fit = counts([1e6, 2.0]);
        assert!((fit.parameters[0] - 1e6f64.ln()).abs() < 1e-12);
        assert_eq!(fit.diverging, [false, false]);
    }

    #[test]
    fn only_the_parameter_that_runs_off_is_flagged() {
        let fit = counts([3.0, 0.0]);
        assert!((fit.parameters[0] - 3f64.ln()).abs() < 1e-12);
        assert_eq!(fit.diverging, [false, true]);
    }
}
