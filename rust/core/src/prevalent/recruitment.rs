//! The probability that someone with a given history was alive to be recruited.

use super::{Origins, intervals};
use crate::error::{Result, same_lengths};
use crate::parallel::{chunks, for_each_part};

/// The time from origin to illness or death; 1 for illness, 2 for death without it and 0 for neither; the
/// relative risk of death after illness; the recruitment date; the last origin that is recruited; and the
/// closing date.
pub type Recruit = [f64; 6];

/// The integral of `exp(-rate * s)` over `0..length`.
fn lived(rate: f64, length: f64) -> f64 {
    if rate * length > 0.0 { -(-rate * length).exp_m1() / rate } else { length }
}

/// Averages over the origins at which the event would have been seen: those that put it before recruitment,
/// and those that put it before the closing date in someone who has not dropped out.
///
/// `cuts` and `rates` give the baseline hazard of death after illness, and `drop_out` is a constant rate.
pub fn probabilities(
    recruits: &[Recruit],
    origins: Origins,
    cuts: &[f64],
    rates: &[f64],
    drop_out: f64,
) -> Result<Vec<f64>> {
    same_lengths(rates.len(), [cuts.len() + 1])?;
    same_lengths(origins.breaks.len(), [origins.heights.len() + 1])?;
    let one = |&[time, kind, risk, recruitment, last_origin, closing]: &Recruit| {
        let turning = recruitment - time;
        let (mut earlier, mut survived, mut later) = (0.0, 0.0, 0.0);
        for (start, end, piece) in origins.between(turning, last_origin.min(closing - time)) {
            later +=
                origins.heights[piece] * (-drop_out * (start - turning)).exp() * lived(drop_out, end - start);
        }
        for (start, end, piece) in origins.between(f64::NEG_INFINITY, last_origin.min(turning)) {
            earlier += origins.heights[piece] * (end - start);
            let mut hazard = 0.0;
            for ((low, high), rate) in
                intervals(cuts).zip(rates.iter().map(|rate| rate * risk)).filter(|_| kind == 1.0)
            {
                let (from, to) = (low.max(turning - end), high.min(turning - start));
                if from < to {
                    survived += origins.heights[piece]
                        * (-hazard - rate * (from - low)).exp()
                        * lived(rate, to - from);
                }
                hazard += rate * (high - low);
            }
        }
        if kind == 0.0 || earlier == 0.0 { 1.0 } else { (survived + later) / (earlier + later) }
    };
    let mut result = vec![0.0; recruits.len()];
    for_each_part(&mut result, &chunks(recruits.len(), 1 << 13), 1, |rows, part| {
        part.iter_mut().zip(&recruits[rows]).for_each(|(out, recruit)| *out = one(recruit));
    });
    Ok(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closing_date_restricts_the_origins() {
        let origins = Origins { breaks: &[0.0, 80.0], heights: &[1.0] };
        let recruits = [1.0, 2.0, 0.0].map(|kind| [30.0, kind, 1.0, 80.0, 80.0, 85.0]);
        let found = probabilities(&recruits, origins, &[], &[0.1], 0.0).unwrap();
        assert!((found[0] - (10.0 * (1.0 - (-5.0f64).exp()) + 5.0) / 55.0).abs() < 1e-15);
        assert_eq!(found[1..], [5.0 / 55.0, 1.0]);
    }
}
