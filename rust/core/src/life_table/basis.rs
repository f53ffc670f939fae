//! Lagrange polynomials on the Gauss nodes of a panel, and their integrals against survival.

use super::process::Piece;
use crate::quadrature::gauss;

pub struct Basis<const P: usize> {
    /// The Gauss-Legendre nodes on (0, 1), increasing.
    pub nodes: [f64; P],
    weights: [f64; P],
    /// 1 over the product of a node's distances from the others.
    scales: [f64; P],
}

/// The expected time that a unit of mass spends in a piece.
pub struct Exposure<const P: usize> {
    /// Shared among the nodes of the panel.
    pub by_node: [f64; P],
    /// Minus the derivative of `by_node` with respect to the intensity of leaving.
    pub slope: [f64; P],
    pub total: f64,
    pub survival: f64,
}

impl<const P: usize> Basis<P> {
    pub fn new() -> Self {
        let (nodes, weights) = gauss::<P>();
        let scale =
            |i: usize| (0..P).filter(|&j| j != i).map(|j| nodes[i] - nodes[j]).product::<f64>().recip();
        Self { nodes, weights, scales: std::array::from_fn(scale) }
    }

    fn lagrange(&self, x: f64) -> [f64; P] {
        let (mut values, mut before, mut after) = (self.scales, 1.0, 1.0);
        for i in 0..P {
            values[i] *= before;
            before *= x - self.nodes[i];
            values[P - 1 - i] *= after;
            after *= x - self.nodes[P - 1 - i];
        }
        values
    }

    /// Integrates over a piece that lies in the panel `(from, to)`.
    pub fn exposure(&self, piece: &Piece, (from, to): (f64, f64)) -> Exposure<P> {
        let hazard = piece.total * piece.length;
        // Steps of at most 2 in cumulative hazard keep the quadrature exact; after 40 nobody is left.
        let span = if hazard > 40.0 { 40.0 / piece.total } else { piece.length };
        let steps = (0.5 * hazard.min(40.0)).ceil().max(1.0);
        let (mut by_node, mut slope) = ([0.0; P], [0.0; P]);
        for step in 0..steps as usize {
            for (node, weight) in self.nodes.iter().zip(self.weights) {
                let elapsed = span * (step as f64 + node) / steps;
                let time = weight * span / steps * (-piece.total * elapsed).exp();
                for (i, share) in
                    self.lagrange((piece.start - from + elapsed) / (to - from)).iter().enumerate()
                {
                    by_node[i] += share * time;
                    slope[i] += share * time * elapsed;
                }
            }
        }
        let total = if hazard > 0.0 { -(-hazard).exp_m1() / piece.total } else { piece.length };
        let correction = total / by_node.iter().sum::<f64>();
        Exposure { by_node: by_node.map(|time| time * correction), slope, total, survival: (-hazard).exp() }
    }
}
