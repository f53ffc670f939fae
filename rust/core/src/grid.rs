//! Walks a spell through a grid on any number of clocks.
//!
//! Rows need no particular order. A spell covers `(entry, exit]` and is longer than the tolerance.
//! Each state has a table of `groups x cells x (1 + destinations)` slots: a cell's first slot is its
//! exposure, and the rest are its events by destination. The tables lie end to end.

use crate::error::{Error, Result, same_lengths};

/// The most running clocks that one table can have.
pub const MAX_CLOCKS: usize = 16;

/// How to read a clock off a row.
#[derive(Clone, Copy)]
pub enum Clock<'a> {
    /// Time since the row's origin, or since zero.
    Running(Option<&'a [f64]>),
    /// A value that stays fixed during the spell. Its intervals are closed on the left.
    Frozen(&'a [f64]),
}

#[derive(Clone, Copy)]
pub struct Axis<'a> {
    pub clock: Clock<'a>,
    /// At least two, strictly increasing; the outer ones may be infinite.
    pub breaks: &'a [f64],
}

pub struct Spells<'a> {
    pub entry: &'a [f64],
    pub exit: &'a [f64],
    pub state: &'a [u32],
    /// 0 if censored, or else 1 + the destination's position among those of the state.
    pub outcome: &'a [u32],
    pub group: Option<&'a [u32]>,
}

struct Running<'a> {
    origin: Option<&'a [f64]>,
    breaks: &'a [f64],
    stride: usize,
}

struct Frozen<'a> {
    values: &'a [f64],
    breaks: &'a [f64],
    stride: usize,
}

struct Table<'a> {
    offset: usize,
    group_stride: usize,
    destinations: usize,
    running: Vec<Running<'a>>,
    frozen: Vec<Frozen<'a>>,
}

/// What a walk found beside the pieces that it visited.
pub struct Walk {
    /// The slot of the spell's event, if it has one inside the grid.
    pub event: Option<usize>,
    /// The spell's exposure outside the grid.
    pub outside: f64,
}

pub struct Grid<'a> {
    pub spells: Spells<'a>,
    tables: Vec<Table<'a>>,
    slots: usize,
    tolerance: f64,
    closed_left: bool,
}

/// The interval `[breaks[i], breaks[i + 1])` that holds `value`.
fn interval(breaks: &[f64], value: f64) -> Option<usize> {
    let above = breaks.partition_point(|&b| b <= value);
    (1..breaks.len()).contains(&above).then(|| above - 1)
}

impl<'a> Grid<'a> {
    /// `states` gives each state's axes, outermost first, its number of destinations, and its number of
    /// groups, which is 0 if it has no spells.
    pub fn new(
        spells: Spells<'a>,
        states: &[(Vec<Axis<'a>>, usize, usize)],
        tolerance: f64,
        closed_left: bool,
    ) -> Result<Self> {
        let rows = spells.entry.len();
        same_lengths(rows, [spells.exit.len(), spells.state.len(), spells.outcome.len()])?;
        same_lengths(rows, spells.group.map(<[u32]>::len))?;
        let (mut tables, mut slots) = (Vec::new(), 0);
        for (axes, destinations, groups) in states {
            let (mut running, mut frozen, mut stride) = (Vec::new(), Vec::new(), 1 + destinations);
            for &Axis { clock, breaks } in axes.iter().rev() {
                if breaks.len() < 2 || !breaks.is_sorted_by(|a, b| a < b) {
                    return Err(Error::Input("breaks must be two or more increasing numbers".into()));
                }
                match clock {
                    Clock::Running(origin) => {
                        same_lengths(rows, origin.map(<[f64]>::len))?;
                        running.push(Running { origin, breaks, stride });
                    }
                    Clock::Frozen(values) => {
                        same_lengths(rows, [values.len()])?;
                        frozen.push(Frozen { values, breaks, stride });
                    }
                }
                stride *= breaks.len() - 1;
            }
            if running.len() > MAX_CLOCKS {
                return Err(Error::Input(format!("a grid can have at most {MAX_CLOCKS} running clocks")));
            }
            let destinations = *destinations;
            tables.push(Table { offset: slots, group_stride: stride, destinations, running, frozen });
            slots += groups * stride;
        }
        Ok(Self { spells, tables, slots, tolerance, closed_left })
    }

    pub fn rows(&self) -> usize {
        self.spells.entry.len()
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    /// The number of destinations of the row's state.
    pub fn destinations(&self, row: usize) -> usize {
        self.tables[self.spells.state[row] as usize].destinations
    }

    /// Calls `visit(slot, length)` for each cell in which the row spends time.
    #[inline(always)]
    pub fn walk(&self, row: usize, visit: impl FnMut(usize, f64)) -> Walk {
        let table = &self.tables[self.spells.state[row] as usize];
        let length = self.spells.exit[row] - self.spells.entry[row];
        let Some(base) = self.base(table, row) else {
            return Walk { event: None, outside: length };
        };
        let (last, outside) = match table.running.len() {
            0 => self.pieces::<0>(table, row, base, visit),
            1 => self.pieces::<1>(table, row, base, visit),
            2 => self.pieces::<2>(table, row, base, visit),
            3 => self.pieces::<3>(table, row, base, visit),
            _ => self.pieces::<MAX_CLOCKS>(table, row, base, visit),
        };
        let outcome = self.spells.outcome[row] as usize;
        let cell = match outcome {
            0 => None,
            _ if self.closed_left => self.cell_after_exit(table, row, base),
            _ => last,
        };
        Walk { event: cell.map(|slot| slot + outcome), outside }
    }

    /// The slot fixed by the row's group and frozen clocks.
    #[inline(always)]
    fn base(&self, table: &Table, row: usize) -> Option<usize> {
        let group = self.spells.group.map_or(0, |group| group[row] as usize);
        table.frozen.iter().try_fold(table.offset + group * table.group_stride, |slot, axis| {
            Some(slot + axis.stride * interval(axis.breaks, axis.values[row] + self.tolerance)?)
        })
    }

    fn cell_after_exit(&self, table: &Table, row: usize, base: usize) -> Option<usize> {
        table.running.iter().try_fold(base, |slot, axis| {
            let value = self.spells.exit[row] - axis.origin.map_or(0.0, |origin| origin[row]);
            Some(slot + axis.stride * interval(axis.breaks, value + self.tolerance)?)
        })
    }

    /// Visits the pieces; returns the cell in which the spell ends, and the time outside the grid.
    #[inline(always)]
    fn pieces<const N: usize>(
        &self,
        table: &Table,
        row: usize,
        mut slot: usize,
        mut visit: impl FnMut(usize, f64),
    ) -> (Option<usize>, f64) {
        const ENDLESS: &[f64] = &[f64::NEG_INFINITY, f64::INFINITY];
        let (entry, exit, tolerance) = (self.spells.entry[row], self.spells.exit[row], self.tolerance);
        let (mut origin, mut breaks, mut stride) = ([0.0; N], [ENDLESS; N], [0; N]);
        let (mut from, mut to) = (entry, exit);
        for (j, axis) in table.running.iter().take(N).enumerate() {
            origin[j] = axis.origin.map_or(0.0, |origin| origin[row]);
            (breaks[j], stride[j]) = (axis.breaks, axis.stride);
            let (first, last) = (origin[j] + axis.breaks[0], origin[j] + axis.breaks[axis.breaks.len() - 1]);
            from = if first > from { first } else { from };
            to = if last < to { last } else { to };
        }
        from = if from <= entry + tolerance { entry } else { from };
        to = if to >= exit - tolerance { exit } else { to };
        if to - from <= tolerance {
            return (None, exit - entry);
        }
        // `upper[j]` indexes the next break of clock j, and `next[j]` is the time at which it comes.
        let (mut upper, mut next) = ([0; N], [0.0; N]);
        for j in 0..N {
            let inner = &breaks[j][1..breaks[j].len() - 1];
            upper[j] = 1 + inner.partition_point(|&b| origin[j] + b <= from + tolerance);
            next[j] = origin[j] + breaks[j][upper[j]];
            slot += (upper[j] - 1) * stride[j];
        }
        let mut now = from;
        loop {
            let cut = next.iter().fold(f64::INFINITY, |least, &t| if t < least { t } else { least });
            if cut >= to - tolerance {
                break;
            }
            visit(slot, cut - now);
            now = cut;
            // The clocks tick in a regular pattern, so these branches are predicted, and no step waits on a load.
            for j in 0..N {
                if next[j] <= cut + tolerance
                    && let Some(following) = breaks[j].get(upper[j] + 1)
                {
                    upper[j] += 1;
                    slot += stride[j];
                    next[j] = origin[j] + following;
                }
            }
        }
        visit(slot, to - now);
        ((to == exit).then_some(slot), (from - entry) + (exit - to))
    }
}
