//! Gauss-Legendre quadrature.

use std::f64::consts::PI;

/// The nodes on (0, 1), increasing, and their weights.
pub fn gauss<const P: usize>() -> ([f64; P], [f64; P]) {
    let (mut nodes, mut weights) = ([0.0; P], [0.0; P]);
    let degree = P as f64;
    for i in 0..P {
        // Newton's method on the Legendre polynomial, from the usual cosine guess.
        let (mut x, mut slope) = (-(PI * (i as f64 + 0.75) / (degree + 0.5)).cos(), 0.0);
        for _ in 0..8 {
            let (below, value) = (1..P).fold((1.0, x), |(below, value), k| {
                (value, ((2 * k + 1) as f64 * x * value - k as f64 * below) / (k + 1) as f64)
            });
            slope = degree * (x * value - below) / (x * x - 1.0);
            x -= value / slope;
        }
        (nodes[i], weights[i]) = (0.5 * (1.0 + x), 1.0 / ((1.0 - x * x) * slope * slope));
    }
    (nodes, weights)
}
