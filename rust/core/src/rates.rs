//! Events and exposure by cell, and each row's influence on their ratios.
//!
//! Rows need no particular order, and no split row is ever stored.

use crate::error::{Result, same_lengths};
use crate::grid::Grid;
use crate::linearise::{Influence, Sparse};
use crate::parallel::{add_into, chunks, in_order};

/// Sums the grid's slots under `W` weightings at once.
///
/// Returns `W` values for each slot, and then for two more: the exposure and the events that lie
/// outside the grid.
pub fn tabulate<const W: usize>(grid: &Grid, weights: [&[f64]; W]) -> Result<Vec<f64>> {
    same_lengths(grid.rows(), weights.map(<[f64]>::len))?;
    let slots = grid.slots();
    let mut total = Vec::new();
    in_order(
        &chunks(grid.rows(), slots.max(1 << 15)),
        |rows| {
            let mut sums = vec![[0.0; W]; slots + 2];
            for row in rows.clone() {
                let weight = weights.map(|column| column[row]);
                if weight == [0.0; W] {
                    continue;
                }
                let mut add = |slot: usize, amount: f64| {
                    sums[slot].iter_mut().zip(weight).for_each(|(sum, w)| *sum += w * amount);
                };
                let walk = grid.walk(row, &mut add);
                add(slots, walk.outside);
                if grid.spells.outcome[row] > 0 {
                    add(walk.event.unwrap_or(slots + 1), 1.0);
                }
            }
            sums.into_flattened()
        },
        |part| add_into(&mut total, part),
    );
    Ok(total)
}

/// The derivative of a rate with respect to a row's weight is (events - rate x time) / exposure.
pub struct RateInfluence<'a> {
    grid: &'a Grid<'a>,
    /// For each event slot with exposure: the position of its rate, the rate, and 1 / exposure.
    rates: Vec<Option<(u32, f64, f64)>>,
    len: usize,
}

impl<'a> RateInfluence<'a> {
    /// Rate `i` belongs to the event slot `slots[i]`.
    pub fn new(grid: &'a Grid<'a>, slots: &[u32], estimate: &[f64], exposure: &[f64]) -> Result<Self> {
        same_lengths(slots.len(), [estimate.len(), exposure.len()])?;
        let mut rates = vec![None; grid.slots()];
        for (i, &slot) in slots.iter().enumerate().filter(|&(i, _)| exposure[i] > 0.0 && estimate[i] > 0.0) {
            rates[slot as usize] = Some((i as u32, estimate[i], exposure[i].recip()));
        }
        Ok(Self { grid, rates, len: slots.len() })
    }
}

impl Influence for RateInfluence<'_> {
    fn rows(&self) -> usize {
        self.grid.rows()
    }

    fn estimates(&self) -> usize {
        self.len
    }

    fn add(&self, row: usize, weight: f64, sum: &mut Sparse) {
        let destinations = self.grid.destinations(row);
        let walk = self.grid.walk(row, |slot, length| {
            for &(i, rate, inverse) in self.rates[slot + 1..=slot + destinations].iter().flatten() {
                sum.add(i as usize, -weight * rate * length * inverse);
            }
        });
        if let Some((i, _, inverse)) = walk.event.and_then(|slot| self.rates[slot]) {
            sum.add(i as usize, weight * inverse);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::grid::{Axis, Clock, Spells};

    fn one_spell(entry: f64, exit: f64, axes: Vec<Axis>, closed_left: bool) -> Vec<f64> {
        let (entry, exit) = ([entry], [exit]);
        let spells = Spells { entry: &entry, exit: &exit, state: &[0], outcome: &[1], group: None };
        let grid = Grid::new(spells, &[(axes, 1, 1)], 1e-11, closed_left).unwrap();
        tabulate(&grid, [&[1.0]]).unwrap()
    }

    #[test]
    fn an_event_on_a_break_follows_the_closed_side() {
        let axes = vec![Axis { clock: Clock::Running(None), breaks: &[0.0, 0.3, 1.0] }];
        let exit = 0.1 + 0.2;
        assert_eq!(one_spell(0.0, exit, axes.clone(), false), [exit, 1.0, 0.0, 0.0, 0.0, 0.0]);
        assert_eq!(one_spell(0.0, exit, axes, true), [exit, 0.0, 0.0, 1.0, 0.0, 0.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn each_cell_holds_the_overlap_of_its_intervals(
            entry in -2.0..8.0f64, length in 0.01..9.0f64, birth in -3.0..3.0f64
        ) {
            let (times, ages, origin) = ([0.0, 1.5, 4.0, 9.0], [1.0, 2.0, 7.5], [birth]);
            let axes = vec![
                Axis { clock: Clock::Running(None), breaks: &times },
                Axis { clock: Clock::Running(Some(&origin)), breaks: &ages },
            ];
            let sums = one_spell(entry, entry + length, axes, false);
            for (i, time) in times.windows(2).enumerate() {
                for (j, age) in ages.windows(2).enumerate() {
                    let from = entry.max(time[0]).max(birth + age[0]);
                    let to = (entry + length).min(time[1]).min(birth + age[1]);
                    prop_assert!((sums[2 * (2 * i + j)] - (to - from).max(0.0)).abs() < 1e-10);
                }
            }
            prop_assert!((sums.iter().step_by(2).sum::<f64>() - length).abs() < 1e-12);
            prop_assert_eq!(sums.iter().skip(1).step_by(2).sum::<f64>(), 1.0);
        }
    }
}
