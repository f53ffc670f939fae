//! How some combinations of a curve's values depend on its inputs, by one sweep backwards.

use super::{Flows, Innovations};
use crate::error::{Result, same_lengths};
use crate::risk::NONE;

/// Each is row-major, with one column for each combination.
pub struct Sensitivities {
    /// To the weight at risk, by `step x risk set`.
    pub at_risk: Vec<f64>,
    /// To the events of each jump.
    pub events: Vec<f64>,
    /// To the initial values.
    pub initial: Vec<f64>,
    pub innovations: Vec<f64>,
}

fn add(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// `directions` is `output x dimension x combination`. Output `i` is read after `outputs[i]` steps.
pub fn sensitivities(
    flows: &Flows,
    innovations: &Innovations,
    outputs: &[u32],
    directions: &[f64],
    width: usize,
) -> Result<Sensitivities> {
    let (dimensions, sets) = (flows.dimensions, flows.size - flows.dimensions);
    same_lengths(outputs.len() * dimensions * width, [directions.len()])?;
    let mut found = Sensitivities {
        at_risk: vec![0.0; flows.steps() * sets * width],
        events: vec![0.0; flows.places.len() / flows.per_jump * width],
        initial: vec![0.0; dimensions * width],
        innovations: vec![0.0; innovations.after.len() * width],
    };
    let (value, mut worth) = (&mut found.initial, Vec::new());
    let (mut outputs_left, mut innovations_left) = (outputs.len(), innovations.after.len());
    for done in (0..=flows.steps()).rev() {
        while outputs_left > 0 && outputs[outputs_left - 1] as usize == done {
            outputs_left -= 1;
            add(value, 1.0, &directions[outputs_left * dimensions * width..]);
        }
        while innovations_left > 0 && innovations.after[innovations_left - 1] as usize == done {
            innovations_left -= 1;
            let out = &mut found.innovations[innovations_left * width..][..width];
            let direction = &innovations.directions[innovations_left * dimensions..][..dimensions];
            direction.iter().zip(value.chunks(width)).for_each(|(&amount, row)| add(out, amount, row));
        }
        let Some(step) = done.checked_sub(1) else { break };
        worth.clear();
        for &[.., plus, minus] in &flows.places[flows.of_step(step)] {
            let start = worth.len();
            worth.extend(&value[plus as usize * width..][..width]);
            if minus != NONE {
                add(&mut worth[start..], -1.0, &value[minus as usize * width..]);
            }
        }
        for (flow, worth) in flows.of_step(step).zip(worth.chunks(width)) {
            let ([source, risk, ..], rates) = (flows.places[flow], flows.rates[flow]);
            add(&mut value[source as usize * width..], rates[0], worth);
            add(&mut found.at_risk[(step * sets + risk as usize - dimensions) * width..], rates[1], worth);
            add(&mut found.events[flow / flows.per_jump * width..], rates[2], worth);
        }
    }
    Ok(found)
}
