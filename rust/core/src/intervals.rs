//! Confidence limits that are symmetric on the log or the logit scale.

use multiversion::multiversion;

use crate::elementary::exp;
use crate::error::{Result, same_lengths};
use crate::parallel::{chunks, for_each_part};

/// The quotient, or zero where the denominator is.
#[inline(always)]
fn quotient(numerator: f64, denominator: f64) -> f64 {
    if denominator == 0.0 { 0.0 * numerator } else { numerator / denominator }
}

#[multiversion(targets("x86_64+avx2"))]
fn fill(values: &[f64], reach: &[f64], side: f64, logit: bool, limits: &mut [f64]) {
    let each = limits.iter_mut().zip(values).zip(reach);
    if !logit {
        for ((limit, &value), &reach) in each {
            *limit = value * exp(side * quotient(reach, value));
        }
        return;
    }
    for ((limit, &value), &reach) in each {
        let rest = (1.0 - value).max(0.0);
        let odds = rest * exp(-side * quotient(reach, value * rest));
        let found = quotient(value, value + odds);
        *limit = if side * (found - value) < 0.0 { value } else { found };
    }
}

/// The lower and the upper limits. `reach` is the half-width on the values' own scale, and NaN gives NaN.
pub fn limits(values: &[f64], reach: &[f64], logit: bool) -> Result<[Vec<f64>; 2]> {
    same_lengths(values.len(), [reach.len()])?;
    Ok([-1.0, 1.0].map(|side| {
        let mut limits = vec![0.0; values.len()];
        for_each_part(&mut limits, &chunks(values.len(), 1 << 15), 1, |rows, part| {
            fill(&values[rows.clone()], &reach[rows], side, logit, part);
        });
        limits
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_symmetric_on_their_scale_and_rest_at_its_ends() {
        let (values, reach) = ([0.2, 0.0, 1.0, 0.0], [0.08, 0.1, 0.1, f64::NAN]);
        let [lower, upper] = limits(&values, &reach, true).unwrap();
        let logit = |p: f64| (p / (1.0 - p)).ln();
        assert!(
            (logit(upper[0]) - logit(0.2) - 0.5).abs() + (logit(0.2) - logit(lower[0]) - 0.5).abs() < 1e-14
        );
        assert_eq!([&lower[1..3], &upper[1..3]], [[0.0, 1.0]; 2]);
        assert!(lower[3].is_nan() && upper[3].is_nan());
        let [lower, upper] = limits(&values, &reach, false).unwrap();
        assert!((upper[0] / lower[0] - 0.8f64.exp()).abs() < 1e-14 && upper[1] == 0.0 && upper[3].is_nan());
    }
}
