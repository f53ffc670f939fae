//! The exponential and the logarithm without branches or tables, so that loops over them use vector
//! instructions. They are good to a few units in the last place, and the same on every machine.

/// `e^x`, with `x` held between -700 and 700.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    // Adding 1.5 * 2^52 rounds to a whole number, and leaves it in the low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    // The logarithm of 2, in a part whose multiples are exact and the rest.
    const LN_2: [f64; 2] = [f64::from_bits(0x3FE6_2E42_0000_0000), 4.749_325_039_031_672_6e-7];
    let x = x.clamp(-700.0, 700.0);
    let shifted = x * std::f64::consts::LOG2_E + ROUND;
    let rest = x - (shifted - ROUND) * LN_2[0] - (shifted - ROUND) * LN_2[1];
    const TERMS: [f64; 14] = {
        let (mut terms, mut k) = ([1.0; 14], 1);
        while k < 14 {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    polynomial(&TERMS, rest) * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// `ln(1 + x)` for `x` between 0 and 1, from the series of the inverse hyperbolic tangent.
#[inline(always)]
pub fn ln_1p(x: f64) -> f64 {
    const TERMS: [f64; 16] = {
        let (mut terms, mut k) = ([0.0; 16], 0);
        while k < 16 {
            terms[k] = 2.0 / (2 * k + 1) as f64;
            k += 1;
        }
        terms
    };
    let z = x / (2.0 + x);
    z * polynomial(&TERMS, z * z)
}

/// The even and the odd powers are summed apart, which halves the chain of dependent steps.
#[inline(always)]
fn polynomial<const N: usize>(terms: &[f64; N], x: f64) -> f64 {
    let (square, mut even, mut odd) = (x * x, terms[N - 2], terms[N - 1]);
    for k in (0..N / 2 - 1).rev() {
        (even, odd) = (even * square + terms[2 * k], odd * square + terms[2 * k + 1]);
    }
    even + odd * x
}

#[cfg(test)]
mod tests {
    #[test]
    fn they_agree_with_the_standard_library() {
        for i in 1..=100_000 {
            let (x, share) = (f64::from(i - 50_000) * 0.013_99, f64::from(i) / 1e5);
            assert!((super::exp(x) / x.exp() - 1.0).abs() < 5e-16, "{x}");
            assert!((super::ln_1p(share) / share.ln_1p() - 1.0).abs() < 8e-16, "{share}");
        }
        assert!(super::exp(f64::NAN).is_nan());
    }
}
