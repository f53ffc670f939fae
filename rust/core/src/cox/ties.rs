//! The sums over tied events in Efron's approximation.

/// With `f = j / ties` for `j` in `0..ties`, and `d = total - f * leaving`: the means of these terms.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    pub log: f64,
    /// `1 / d` and `f / d`.
    pub first: [f64; 2],
    /// `1 / d^2`, `f / d^2` and `f^2 / d^2`.
    pub second: [f64; 3],
}

impl Terms {
    #[inline(always)]
    fn add(&mut self, share: f64, f: f64, d: f64) {
        let inverse = d.recip();
        self.log += share * d.ln();
        self.first = [self.first[0] + share * inverse, self.first[1] + share * f * inverse];
        let square = share * inverse * inverse;
        self.second = [self.second[0] + square, self.second[1] + square * f, self.second[2] + square * f * f];
    }

    /// Runs of `j` over which `d` changes by less than 0.1% are summed by the two-point rule that is exact
    /// for cubics, so the work does not grow with the number of ties.
    #[inline(always)]
    pub fn new(total: f64, leaving: f64, ties: f64) -> Self {
        let mut terms = Self::default();
        if ties <= 1.0 {
            terms.add(1.0, 0.0, total);
            return terms;
        }
        let mut j = 0.0;
        while j < ties {
            let run = (1e-3 * (total * ties / leaving - j)).floor().max(1.0).min(ties - j);
            let (middle, reach) = (j + 0.5 * (run - 1.0), ((run * run - 1.0) / 12.0).sqrt());
            for f in [(middle - reach) / ties, (middle + reach) / ties] {
                terms.add(0.5 * run / ties, f, total - f * leaving);
            }
            j += run;
        }
        terms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_agree_with_the_plain_sum() {
        for (total, leaving, ties) in [(1e4, 3.0, 7), (10.0, 10.0, 200_000), (5.0, 1.0, 50_000)] {
            let found = Terms::new(total, leaving, f64::from(ties));
            let mean = |term: &dyn Fn(f64, f64) -> f64| {
                (0..ties)
                    .map(|j| f64::from(j) / f64::from(ties))
                    .map(|f| term(f, total - f * leaving))
                    .sum::<f64>()
                    / f64::from(ties)
            };
            assert!((found.log / mean(&|_, d| d.ln()) - 1.0).abs() < 1e-11);
            assert!((found.second[2] / mean(&|f, d| f * f / d / d) - 1.0).abs() < 1e-7);
            assert!((found.first[0] / mean(&|_, d| 1.0 / d) - 1.0).abs() < 1e-11);
        }
    }
}
