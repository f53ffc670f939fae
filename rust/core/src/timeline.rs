//! Indexing rows by event time.
//!
//! Rows need no particular order. A row covers `(entry, exit]`, so it is at risk at the times
//! `first..last`, and its event, if any, is at `last - 1`. A *jump* is a time and a kind of event that
//! occur together; jumps are numbered in order of time, then kind.

use std::hint::select_unpredictable;

use multiversion::multiversion;

use crate::error::{Result, same_lengths};
use crate::matrix::{BLOCK, CACHED, prefetch};
use crate::parallel::{chunks, for_each_part, in_order, sort};
use crate::risk::NONE;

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
        // Adding 2^52 rounds to a whole number, and leaves it in the low bits.
        let place = ((value - self.low) * self.per_unit).max(0.0).min((self.before.len() - 2) as f64);
        (place + (1u64 << 52) as f64).to_bits() as u32 as usize
    }

    /// Any time from a later bucket is above the value, so a short window needs no branch on its bucket's size.
    #[inline(always)]
    fn within(&self, from: usize, value: f64) -> u32 {
        let count = |window: &[f64; 4]| window.iter().map(|&time| usize::from(time <= value)).sum::<usize>();
        let within = self.times[from..].first_chunk().map(count).filter(|&count| count < 4);
        (from + within.unwrap_or_else(|| self.search(from, value))) as u32
    }

    #[cold]
    fn search(&self, from: usize, value: f64) -> usize {
        self.times[from..self.before[self.bucket(value) + 1] as usize].partition_point(|&time| time <= value)
    }
}

/// The ranks of a block of values. Each stage is a loop of its own, so its loads overlap.
#[multiversion(targets("x86_64+avx2+popcnt"))]
fn at_most(ranks: &Ranks<'_>, values: &[f64], slack: f64) -> [u32; BLOCK] {
    let mut all = [0; BLOCK];
    let counts = &mut all[..values.len()];
    counts.iter_mut().zip(values).for_each(|(count, value)| *count = ranks.bucket(value + slack) as u32);
    counts.iter_mut().for_each(|count| *count = ranks.before[*count as usize]);
    if size_of_val(ranks.times) > CACHED / 4 {
        for &from in &*counts {
            prefetch(ranks.times, from as usize..from as usize + 1);
            prefetch(ranks.times, from as usize + 3..from as usize + 4);
        }
    }
    for (count, value) in counts.iter_mut().zip(values) {
        *count = ranks.within(*count as usize, value + slack);
    }
    all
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
                .map(|ends| at_most(&ranks, &ends[start..][..block.len()], spells.tolerance));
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
