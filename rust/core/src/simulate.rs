//! Life histories drawn from piecewise constant intensities.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

use crate::error::{Error, Result, same_lengths};
use crate::life_table::Process;
use crate::parallel::{chunks, in_order};
use crate::resample::generator;

/// The most stays that one person may have.
const MAX_STAYS: usize = 100_000;

pub struct Stay {
    pub person: u32,
    pub state: u32,
    pub to: Option<u32>,
    pub entry: f64,
    pub exit: f64,
}

/// Follows person `i` from `start` in state `initial[i]` until `end[i]`, or until absorbed.
///
/// Person `i` draws from stream `i` of the seed. Stays come person by person, in order of time.
pub fn histories(
    process: &Process,
    start: f64,
    initial: &[u32],
    end: &[f64],
    seed: u64,
) -> Result<Vec<Stay>> {
    same_lengths(initial.len(), [end.len()])?;
    let (mut all, mut outcome) = (Vec::new(), Ok(()));
    in_order(
        &chunks(initial.len(), 1 << 13),
        |persons| {
            let mut stays = Vec::new();
            for person in persons.clone() {
                let mut rng = generator(seed, person as u64);
                let (mut state, mut entry, first) = (initial[person], start, stays.len());
                while !process.states[state as usize].destinations.is_empty() && entry < end[person] {
                    if stays.len() - first >= MAX_STAYS {
                        return Err(Error::Input(format!("a history has more than {MAX_STAYS} stays")));
                    }
                    let (exit, to) = leave(process, state as usize, entry, end[person], &mut rng);
                    stays.push(Stay { person: person as u32, state, to, entry, exit });
                    (state, entry) = (to.unwrap_or(state), exit);
                }
            }
            Ok(stays)
        },
        |stays| match stays {
            Ok(stays) => all.extend(stays),
            Err(error) => outcome = Err(error),
        },
    );
    outcome.map(|()| all)
}

/// When a stay ends, and where it leads if that is before `end`.
fn leave(process: &Process, state: usize, entry: f64, end: f64, rng: &mut ChaCha8Rng) -> (f64, Option<u32>) {
    let mut hazard_left: f64 = rng.sample(Exp1);
    for piece in process.pieces(state, entry, entry, end) {
        if piece.total * piece.length <= hazard_left {
            hazard_left -= piece.total * piece.length;
            continue;
        }
        let (mut share_left, mut to) = (piece.total * rng.random::<f64>(), None);
        for (destination, rate) in process.exits(state, piece.cell).filter(|(_, rate)| *rate > 0.0) {
            if share_left >= 0.0 {
                to = Some(destination as u32);
            }
            share_left -= rate;
        }
        return (piece.start + hazard_left / piece.total, to);
    }
    (end, None)
}
