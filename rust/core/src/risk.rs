//! Risk sets: which rows are at risk at each event time, and their weighted sums.
//!
//! Rows need no particular order. A row covers `(entry, exit]`, so it is at risk at the times
//! `first..last`, and its event, if any, is at `last - 1`. A *jump* is a time and a kind of event that
//! occur together; jumps are numbered in order of time, then kind.

use std::hint::select_unpredictable;

use crate::error::{Result, same_lengths};
use crate::matrix::{AHEAD, BLOCK, CACHED, prefetch};
use crate::parallel::{add_into, chunks, for_each_part, in_order, sort};

pub const NONE: u32 = u32::MAX;

/// The ends of spells on some clock.
pub struct Intervals<'a> {
    pub entry: &'a [f64],
    pub exit: &'a [f64],
    /// 0 for censoring, or else 1 + the kind of event.
    pub outcome: &'a [u32],
    pub kinds: usize,
    /// Events up to this time are left out.
    pub start: f64,
    pub tolerance: f64,
}

pub struct Timeline {
    pub times: Vec<f64>,
    /// `first`, `last` and the jump (or `NONE`) of each row.
    pub rows: Vec<[u32; 3]>,
    /// The time and the kind of each jump.
    pub jumps: Vec<[u32; 2]>,
}

/// Counts the sorted times that are at most a value, in about constant time.
struct Ranks<'a> {
    times: &'a [f64],
    low: f64,
    per_unit: f64,
    /// The number of times before each bucket.
    before: Vec<u32>,
}

impl<'a> Ranks<'a> {
    fn new(times: &'a [f64]) -> Self {
        let (low, high) = (times.first().copied().unwrap_or(0.0), times.last().copied().unwrap_or(0.0));
        let buckets = (2 * times.len()).max(1 << 14);
        let per_unit = if high > low { buckets as f64 / (high - low) } else { 0.0 };
        let mut ranks = Self { times, low, per_unit, before: vec![0; buckets + 2] };
        for &time in times {
            let bucket = ranks.bucket(time);
            ranks.before[bucket + 1] += 1;
        }
        (1..buckets + 2).for_each(|i| ranks.before[i] += ranks.before[i - 1]);
        ranks
    }

    #[inline(always)]
    fn bucket(&self, value: f64) -> usize {
        (((value - self.low) * self.per_unit) as u32 as usize).min(self.before.len() - 2)
    }

    /// The counts for a block of values. Each stage is a loop of its own, so its loads overlap.
    fn at_most(&self, values: &[f64], slack: f64) -> [u32; BLOCK] {
        let (mut spans, mut counts) = ([(0, 0); BLOCK], [0; BLOCK]);
        for (span, value) in spans.iter_mut().zip(values) {
            let bucket = self.bucket(value + slack);
            *span = (self.before[bucket], self.before[bucket + 1]);
        }
        if size_of_val(self.times) > CACHED {
            spans.iter().for_each(|&(from, _)| prefetch(self.times, from as usize..from as usize + 1));
        }
        for ((count, span), value) in counts.iter_mut().zip(spans).zip(values) {
            *count = self.within(span, value + slack);
        }
        counts
    }

    #[inline(always)]
    fn within(&self, (from, to): (u32, u32), value: f64) -> u32 {
        // Any later time is above the value, so a short window needs no branch on the bucket's size.
        let within = match self.times.get(from as usize..from as usize + 4) {
            Some(window) if to - from <= 4 => window.iter().map(|&time| usize::from(time <= value)).sum(),
            _ => self.times[from as usize..to as usize].partition_point(|&time| time <= value),
        };
        from + within as u32
    }
}

/// An integer that sorts as the number does.
fn key(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

fn event_times(spells: &Intervals, extra: &[f64]) -> Vec<f64> {
    let mut keys: Vec<i64> = extra.iter().map(|&time| key(time)).collect();
    let distinct = |rows: &std::ops::Range<usize>| {
        // A small table of recent values drops most repeats, so heavily tied times leave little to sort.
        let (mut recent, mut found, mut kept) = (vec![i64::MIN; 1 << 14], vec![0; rows.len()], 0);
        for row in rows.clone() {
            let (exit, slot) = (key(spells.exit[row]), spells.exit[row].to_bits());
            let slot = &mut recent[(slot.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 50) as usize];
            let new = (spells.outcome[row] > 0)
                & (spells.exit[row] > spells.start + spells.tolerance)
                & (*slot != exit);
            *slot = select_unpredictable(new, exit, *slot);
            found[kept] = exit;
            kept += usize::from(new);
        }
        found.truncate(kept);
        found
    };
    in_order(&chunks(spells.exit.len(), 1 << 17), distinct, |part| keys.extend(part));
    sort(&mut keys);
    let (mut times, mut previous) = (Vec::with_capacity(keys.len()), f64::NEG_INFINITY);
    for time in keys.into_iter().map(|bits| f64::from_bits(key(f64::from_bits(bits as u64)) as u64)) {
        if time - previous > spells.tolerance {
            times.push(time);
        }
        previous = time;
    }
    times
}

/// Indexes rows by their event times and some `extra` ones. Times within the tolerance are one.
pub fn timeline(spells: &Intervals, extra: &[f64]) -> Result<Timeline> {
    same_lengths(spells.entry.len(), [spells.exit.len(), spells.outcome.len()])?;
    let times = event_times(spells, extra);
    // With one kind of event and no other times, each time is one jump.
    let plain = spells.kinds == 1 && extra.is_empty();
    let (ranks, mut rows) = (Ranks::new(&times), vec![[0; 3]; spells.entry.len()]);
    for_each_part(&mut rows, &chunks(spells.entry.len(), 1 << 15), 1, |range, part| {
        for (start, block) in range.step_by(BLOCK).zip(part.chunks_mut(BLOCK)) {
            let [firsts, lasts] = [spells.entry, spells.exit]
                .map(|ends| ranks.at_most(&ends[start..][..block.len()], spells.tolerance));
            for (i, (row, out)) in (start..).zip(block).enumerate() {
                let event = (spells.outcome[row] > 0) & (spells.exit[row] > spells.start + spells.tolerance);
                let jump = if plain { lasts[i] } else { spells.outcome[row] }.wrapping_sub(1);
                *out = [
                    firsts[i].min(lasts[i] - u32::from(event)),
                    lasts[i],
                    select_unpredictable(event, jump, NONE),
                ];
            }
        }
    });
    if plain {
        return Ok(Timeline { jumps: (0..times.len() as u32).map(|time| [time, 0]).collect(), times, rows });
    }
    // One bit for each time and kind; a jump's number is the count of set bits before its own.
    let bit = |row: &[u32; 3]| (row[1] as usize - 1) * spells.kinds + row[2] as usize;
    let mut words = vec![0u64; (times.len() * spells.kinds).div_ceil(64)];
    rows.iter().filter(|row| row[2] != NONE).for_each(|row| words[bit(row) / 64] |= 1 << (bit(row) % 64));
    let (mut jumps, mut before) = (Vec::with_capacity(times.len()), Vec::with_capacity(words.len()));
    for (i, mut word) in words.iter().copied().enumerate() {
        before.push(jumps.len() as u32);
        while word != 0 {
            let position = 64 * i + word.trailing_zeros() as usize;
            jumps.push([(position / spells.kinds) as u32, (position % spells.kinds) as u32]);
            word &= word - 1;
        }
    }
    for_each_part(&mut rows, &chunks(spells.entry.len(), 1 << 15), 1, |_, part| {
        for row in part.iter_mut().filter(|row| row[2] != NONE) {
            row[2] =
                before[bit(row) / 64] + (words[bit(row) / 64] & ((1 << (bit(row) % 64)) - 1)).count_ones();
        }
    });
    Ok(Timeline { times, rows, jumps })
}

/// Indexed rows, each in one of several risk sets.
pub struct RiskSets<'a> {
    pub rows: &'a [[u32; 3]],
    /// Each row's risk set; without it, there is one.
    pub set: Option<&'a [u32]>,
    pub sets: usize,
    pub times: usize,
    pub jumps: &'a [[u32; 2]],
    /// The risk set that each kind of event leaves.
    pub origins: &'a [u32],
}

impl RiskSets<'_> {
    pub fn set_of(&self, row: usize) -> usize {
        self.set.map_or(0, |set| set[row] as usize)
    }

    /// The weight at risk, by `time x set`, and the weight of each jump's events.
    ///
    /// Those who stay are summed apart from those who leave, and counted, so a set that is empty or
    /// that loses everyone comes out exactly so.
    pub fn sums(&self, weights: &[f64]) -> Result<(Vec<f64>, Vec<f64>)> {
        same_lengths(self.rows.len(), [weights.len()].into_iter().chain(self.set.map(<[u32]>::len)))?;
        let (cells, mut total) = ((self.times + 1) * self.sets, Vec::new());
        let work = |rows: &std::ops::Range<usize>| {
            let mut sums = vec![0.0; 2 * cells + self.jumps.len() + 1];
            for row in rows.clone() {
                let ([first, last, jump], weight, set) = (self.rows[row], weights[row], self.set_of(row));
                let count = f64::from(u8::from(weight > 0.0));
                if let Some(ahead) = self.rows.get(row + AHEAD).filter(|_| size_of_val(&*sums) > CACHED) {
                    let [first, last, jump] = ahead.map(|place| place as usize);
                    for place in
                        [2 * first * self.sets, 2 * last * self.sets, 2 * cells + jump.min(self.jumps.len())]
                    {
                        prefetch(&sums, place..place + 1);
                    }
                }
                for (time, sign) in [(last - u32::from(jump != NONE), 1.0), (first, -1.0)] {
                    let cell = 2 * (time as usize * self.sets + set);
                    sums[cell] += sign * weight;
                    sums[cell + 1] += sign * count;
                }
                sums[2 * cells + (jump as usize).min(self.jumps.len())] += weight;
            }
            sums
        };
        in_order(&chunks(self.rows.len(), (4 * cells).max(1 << 16)), work, |part| add_into(&mut total, part));
        let (mut at_risk, events) = (vec![0.0; self.times * self.sets], &total[2 * cells..total.len() - 1]);
        let mut running = vec![(0.0, 0.0); self.sets];
        for time in (0..self.times).rev() {
            for (set, (weight, count)) in running.iter_mut().enumerate() {
                let cell = 2 * ((time + 1) * self.sets + set);
                *count += total[cell + 1];
                *weight = if *count == 0.0 { 0.0 } else { *weight + total[cell] };
                at_risk[time * self.sets + set] = weight.max(0.0);
            }
        }
        for (&[time, kind], weight) in self.jumps.iter().zip(events) {
            at_risk[time as usize * self.sets + self.origins[kind as usize] as usize] += weight;
        }
        Ok((at_risk, events.to_vec()))
    }
}

/// The product-limit estimate after each time, by `time x state`.
///
/// `hazards` is the share of its risk set that each jump takes, and `moves` the two states of each kind.
pub fn product_limit(
    initial: &[f64],
    times: usize,
    jumps: &[[u32; 2]],
    hazards: &[f64],
    moves: &[[u32; 2]],
) -> Result<Vec<f64>> {
    same_lengths(jumps.len(), [hazards.len()])?;
    let (states, mut next) = (initial.len(), 0);
    let (mut path, mut before, mut now) =
        (Vec::with_capacity(times * states), initial.to_vec(), initial.to_vec());
    for time in 0..times as u32 {
        while jumps.get(next).is_some_and(|jump| jump[0] == time) {
            let [from, to] = moves[jumps[next][1] as usize].map(|state| state as usize);
            let flow = before[from] * hazards[next];
            now[from] = if now[from] - flow < 1e-15 * before[from] { 0.0 } else { now[from] - flow };
            now[to] += flow;
            next += 1;
        }
        for (old, new) in before.iter_mut().zip(&now) {
            *old = *new;
            path.push(new.min(1.0));
        }
    }
    Ok(path)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn sums_agree_with_a_scan_of_the_rows(rows in prop::collection::vec((-5..9i32, 1..9i32, 0..3u32, 0..4u8), 1..40)) {
            let entry: Vec<f64> = rows.iter().map(|row| 0.1 * f64::from(row.0)).collect();
            let exit: Vec<f64> = rows.iter().map(|row| 0.1 * f64::from(row.0) + 0.1 * f64::from(row.1)).collect();
            let outcome: Vec<u32> = rows.iter().map(|row| row.2).collect();
            let weights: Vec<f64> = rows.iter().map(|row| f64::from(row.3)).collect();
            let spells = Intervals { entry: &entry, exit: &exit, outcome: &outcome, kinds: 2, start: -9.0, tolerance: 1e-11 };
            let line = timeline(&spells, &[]).unwrap();
            let sets = RiskSets { rows: &line.rows, set: None, sets: 1, times: line.times.len(), jumps: &line.jumps, origins: &[0, 0] };
            let (at_risk, events) = sets.sums(&weights).unwrap();
            for (&[k, kind], found) in line.jumps.iter().zip(events) {
                let time = (10.0 * line.times[k as usize]).round() as i32;
                let total = |keep: &dyn Fn(i32, i32, u32) -> bool| -> f64 {
                    rows.iter().filter(|row| keep(row.0, row.0 + row.1, row.2)).map(|row| f64::from(row.3)).sum()
                };
                prop_assert_eq!(at_risk[k as usize], total(&|entry, exit, _| entry < time && time <= exit));
                prop_assert_eq!(found, total(&|_, exit, outcome| exit == time && outcome == kind + 1));
            }
        }
    }
}
