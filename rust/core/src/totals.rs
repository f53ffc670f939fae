//! The totals of a grid that separate those who leave in a cell from those who survive it.
//!
//! Each row must be a whole stay. Each slot has two totals. A cell's first slot holds its exposure and
//! its survivors; an event slot holds its events and the time that those leavers spent in the cell.

use crate::error::{Result, same_lengths};
use crate::grid::Grid;
use crate::linearise::{Influence, Sparse};
use crate::parallel::{add_into, chunks, in_order};

/// Calls `add(total, amount)` for all that a row adds.
fn contributions(grid: &Grid, row: usize, mut add: impl FnMut(usize, f64)) {
    let mut last = (usize::MAX, 0.0);
    let walk = grid.walk(row, |slot, length| {
        add(2 * slot, length);
        add(2 * slot + 1, 1.0);
        last = (slot, length);
    });
    if let Some(slot) = walk.event {
        add(2 * slot, 1.0);
        if slot - grid.spells.outcome[row] as usize == last.0 {
            add(2 * slot + 1, last.1);
            add(2 * last.0 + 1, -1.0);
        }
    }
}

pub fn totals(grid: &Grid, weights: &[f64]) -> Result<Vec<f64>> {
    same_lengths(grid.rows(), [weights.len()])?;
    let work = |rows: &std::ops::Range<usize>| {
        let mut sums = vec![0.0; 2 * grid.slots()];
        for row in rows.clone().filter(|&row| weights[row] != 0.0) {
            contributions(grid, row, |total, amount| sums[total] += weights[row] * amount);
        }
        sums
    };
    let mut all = Vec::new();
    in_order(&chunks(grid.rows(), grid.slots().max(1 << 15)), work, |part| add_into(&mut all, part));
    Ok(all)
}

/// Totals are linear in the weights, so a row's influence is what it adds.
pub struct TotalInfluence<'a>(pub &'a Grid<'a>);

impl Influence for TotalInfluence<'_> {
    fn rows(&self) -> usize {
        self.0.rows()
    }

    fn estimates(&self) -> usize {
        2 * self.0.slots()
    }

    fn add(&self, row: usize, weight: f64, sum: &mut Sparse) {
        contributions(self.0, row, |total, amount| sum.add(total, weight * amount));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grid::{Axis, Clock, Spells};

    #[test]
    fn a_leaver_survives_the_cells_before_the_last() {
        let spells = Spells { entry: &[0.0], exit: &[1.25], state: &[0], outcome: &[1], group: None };
        let axes = vec![Axis { clock: Clock::Running(None), breaks: &[0.0, 1.0, 2.0] }];
        let grid = Grid::new(spells, &[(axes, 1, 1)], 1e-11, false).unwrap();
        assert_eq!(totals(&grid, &[2.0]).unwrap(), [2.0, 2.0, 0.0, 0.0, 0.5, 0.0, 2.0, 0.5]);
    }
}
