//! The recursion: carries every cohort across one panel at a time.

use nalgebra::{DMatrix, DVector};

use super::basis::Basis;
use super::process::Process;
use super::{Query, Solution};
use crate::error::{Error, Result};

/// Those in `state` since `entry`. Cohort `i` is the initial one of state `i`; where that state has no
/// memory, all who enter it later join that cohort.
#[derive(Clone, Copy)]
pub struct Cohort {
    pub state: usize,
    pub entry: f64,
    pub mass: f64,
}

/// What happened in one panel.
pub struct Step<'a> {
    /// The cohorts as they stood when it began.
    pub cohorts: &'a [Cohort],
    /// The mass that entered at each `state x node`.
    pub entrants: &'a [f64],
}

pub struct Recursion<'a, const P: usize> {
    pub process: &'a Process<'a>,
    pub basis: &'a Basis<P>,
    pub mesh: &'a [f64],
    /// The states that some transition leads to.
    pub entered: Vec<usize>,
    /// The `state x node` positions whose entrants can leave again.
    pub transient: Vec<usize>,
}

/// What becomes, within a panel, of a unit of mass entering at each `state x node`.
pub struct Entrants {
    /// Column j holds the mass that position j passes on to each position.
    pub onward: DMatrix<f64>,
    pub survival: Vec<f64>,
    pub time: Vec<f64>,
}

impl<'a, const P: usize> Recursion<'a, P> {
    pub fn new(process: &'a Process<'a>, basis: &'a Basis<P>, mesh: &'a [f64]) -> Self {
        let entered: Vec<usize> = (0..process.states.len()).filter(|&i| process.is_entered(i)).collect();
        let transient = entered.iter().filter(|&&i| !process.states[i].destinations.is_empty());
        let transient = transient.flat_map(|i| i * P..(i + 1) * P).collect();
        Self { process, basis, mesh, entered, transient }
    }

    /// The `state x node` positions at which mass can enter, each with a cohort of unit mass.
    pub fn nodes(&self, (from, to): (f64, f64)) -> impl Iterator<Item = (usize, Cohort)> {
        self.entered.iter().flat_map(move |&state| {
            let entries = self.basis.nodes.iter().map(move |node| from + node * (to - from));
            entries.enumerate().map(move |(i, entry)| (state * P + i, Cohort { state, entry, mass: 1.0 }))
        })
    }

    /// Carries a cohort to the end of the panel, adding its outflow to `inflow` by `state x node`.
    /// Returns the mass that is left and the time that was spent.
    fn carry(&self, cohort: Cohort, panel: (f64, f64), inflow: &mut [f64]) -> (f64, f64) {
        let (mut mass, mut time) = (cohort.mass, 0.0);
        for piece in self.process.pieces(cohort.state, cohort.entry, cohort.entry.max(panel.0), panel.1) {
            if piece.total == 0.0 {
                time += mass * piece.length;
                continue;
            }
            let exposure = self.basis.exposure(&piece, panel);
            for (to, rate) in self.process.exits(cohort.state, piece.cell) {
                let nodes = inflow[to * P..][..P].iter_mut().zip(exposure.by_node);
                nodes.for_each(|(sum, share)| *sum += mass * rate * share);
            }
            time += mass * exposure.total;
            mass *= exposure.survival;
        }
        (mass, time)
    }

    pub fn entrants(&self, panel: (f64, f64)) -> Entrants {
        let size = self.process.states.len() * P;
        let mut fate =
            Entrants { onward: DMatrix::zeros(size, size), survival: vec![0.0; size], time: vec![0.0; size] };
        for (j, cohort) in self.nodes(panel) {
            let column = &mut fate.onward.as_mut_slice()[j * size..][..size];
            (fate.survival[j], fate.time[j]) = self.carry(cohort, panel, column);
        }
        fate
    }

    /// Solves `x = direct + onward x`, column by column. Only transient positions feed each other.
    pub fn settle(&self, onward: &DMatrix<f64>, direct: DMatrix<f64>) -> Result<DMatrix<f64>> {
        if self.transient.is_empty() {
            return Ok(direct);
        }
        let among = onward.select_rows(&self.transient).select_columns(&self.transient);
        let system = DMatrix::identity(among.nrows(), among.ncols()) - among;
        let solved = system.lu().solve(&direct.select_rows(&self.transient));
        let solved = solved.ok_or_else(|| Error::Fit("the life table's recursion is singular".into()))?;
        Ok(direct + onward.select_columns(&self.transient) * solved)
    }

    /// Runs through the mesh, showing each panel to `observe`.
    pub fn run(&self, query: &Query, mut observe: impl FnMut(Step)) -> Result<Solution> {
        let states = self.process.states.len();
        let initial = query.initial.iter().enumerate();
        let mut cohorts: Vec<_> =
            initial.map(|(state, &mass)| Cohort { state, entry: query.start, mass }).collect();
        let mut solution = Solution { probabilities: Vec::new(), sojourn_times: Vec::new() };
        let (mut spent, mut times) = (vec![0.0; states], query.times.iter().peekable());
        for (i, &now) in self.mesh.iter().enumerate() {
            crate::interrupt::poll();
            while times.next_if(|&&time| time <= now + self.process.tolerance).is_some() {
                let mut occupied = vec![0.0; states];
                cohorts.iter().for_each(|cohort| occupied[cohort.state] += cohort.mass);
                solution.probabilities.extend(occupied.iter().map(|p| p.clamp(0.0, 1.0)));
                solution.sojourn_times.extend(spent.iter().map(|&time: &f64| time.max(0.0)));
            }
            let Some(&end) = self.mesh.get(i + 1) else { break };
            let (before, mut inflow) = (cohorts.clone(), DVector::zeros(states * P));
            for cohort in cohorts.iter_mut().filter(|cohort| cohort.mass != 0.0) {
                let (mass, time) = self.carry(*cohort, (now, end), inflow.as_mut_slice());
                spent[cohort.state] += time;
                cohort.mass = mass;
            }
            let fate = self.entrants((now, end));
            let entrants = self.settle(&fate.onward, DMatrix::from_columns(&[inflow]))?;
            for (j, cohort) in self.nodes((now, end)) {
                spent[cohort.state] += entrants[j] * fate.time[j];
                let mass = entrants[j] * fate.survival[j];
                if self.process.states[cohort.state].has_memory() {
                    cohorts.push(Cohort { mass, ..cohort });
                } else {
                    cohorts[cohort.state].mass += mass;
                }
            }
            observe(Step { cohorts: &before, entrants: entrants.as_slice() });
        }
        Ok(solution)
    }
}
