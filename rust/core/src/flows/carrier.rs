//! Many vectors that all follow the flows, each brought up to date only when it is asked for.
//!
//! The steps are cut into blocks. When a block closes, the vectors that were changed in it are taken to its
//! end. From there one is brought up to date by a few products of whole blocks, out of a tree, and by the
//! map of the open block.

use super::Flows;
use crate::matrix::{LANES, Lanes, add_scaled, prefetch};
use crate::risk::NONE;

/// The shape of a linear map, whose row `j` is the image of the `j`th unit vector.
#[derive(Clone, Copy)]
struct Shape {
    rows: usize,
    width: usize,
    /// The leading part of a row that holds the curve's dimensions. No map alters the rest of a vector.
    moving: usize,
}

impl Shape {
    fn identity(self) -> Vec<Lanes> {
        let mut map = vec![Lanes::default(); self.rows * self.width];
        (0..self.rows).for_each(|j| map.as_flattened_mut()[j * self.width * LANES + j] = 1.0);
        map
    }

    fn node(self, level: &[Lanes], place: usize) -> &[Lanes] {
        &level[place * self.rows * self.width..][..self.rows * self.width]
    }

    #[inline(always)]
    fn transform(self, map: &[Lanes], z: &mut [Lanes], scratch: &mut [Lanes]) {
        let image = |z: &[Lanes], k: usize| {
            let mut sum = Lanes::default();
            for (j, &amount) in z.as_flattened()[..self.rows].iter().enumerate() {
                add_scaled(&mut sum, amount, &map[j * self.width + k]);
            }
            sum
        };
        if self.moving == 1 {
            z[0] = image(z, 0);
        } else {
            (0..self.moving).for_each(|k| scratch[k] = image(z, k));
            z[..self.moving].copy_from_slice(&scratch[..self.moving]);
        }
    }
}

pub struct Carrier<'a> {
    flows: &'a Flows<'a>,
    shape: Shape,
    block: usize,
    /// The steps that are done, and those that were done when the open block began.
    now: usize,
    opened: usize,
    vectors: Vec<Lanes>,
    /// The steps that each vector has been taken through; `NONE` for one that is still zero.
    reached: Vec<u32>,
    /// The vectors that were asked for in the open block, and when.
    touched: Vec<[u32; 2]>,
    /// The map of the open block's steps so far.
    open: Vec<Lanes>,
    /// The maps of the closed blocks, of pairs of them, and so on.
    levels: Vec<Vec<Lanes>>,
    image: Vec<Lanes>,
    amounts: Vec<f64>,
}

impl<'a> Carrier<'a> {
    pub fn new(flows: &'a Flows, vectors: usize) -> Self {
        let width = flows.size.div_ceil(LANES);
        let shape = Shape { rows: flows.size, width, moving: flows.dimensions.div_ceil(LANES) };
        Self {
            flows,
            shape,
            block: (flows.size * width).next_power_of_two().max(32),
            now: 0,
            opened: 0,
            vectors: vec![Lanes::default(); vectors * width],
            reached: vec![NONE; vectors],
            touched: Vec::new(),
            open: shape.identity(),
            levels: Vec::new(),
            image: vec![Lanes::default(); width],
            amounts: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, which: usize) {
        prefetch(&self.reached, which..which + 1);
        prefetch(&self.vectors, which * self.shape.width..(which + 1) * self.shape.width);
    }

    /// A vector as it is now, to read and to change.
    #[inline(always)]
    pub fn vector(&mut self, which: usize) -> &mut [f64] {
        let (shape, from) = (self.shape, std::mem::replace(&mut self.reached[which], self.now as u32));
        let z = &mut self.vectors[which * shape.width..][..shape.width];
        if from as usize != self.now {
            self.touched.push([which as u32, self.now as u32]);
        }
        if from as usize <= self.opened {
            let (mut block, last) = (from as usize >> self.block.ilog2(), self.opened >> self.block.ilog2());
            while block < last {
                let level = block.trailing_zeros().min((last - block).ilog2()) as usize;
                shape.transform(shape.node(&self.levels[level], block >> level), z, &mut self.image);
                block += 1 << level;
            }
            shape.transform(&self.open, z, &mut self.image);
        } else if from != NONE {
            for step in from as usize..self.now {
                self.flows.apply(step, z.as_flattened_mut(), 1, &mut self.amounts);
            }
        }
        &mut z.as_flattened_mut()[..shape.rows]
    }

    /// Takes the next step.
    #[inline(always)]
    pub fn step(&mut self) {
        for row in self.open.chunks_exact_mut(self.shape.width) {
            self.flows.apply(self.now, row.as_flattened_mut(), 1, &mut self.amounts);
        }
        self.now += 1;
        if self.now == self.opened + self.block {
            self.settle();
            self.close();
        }
    }

    /// Takes the vectors that were touched to the end of the block, the latest first.
    #[inline(always)]
    fn settle(&mut self) {
        let (shape, mut rest, mut from) = (self.shape, self.shape.identity(), self.now);
        while let Some([which, when]) = self.touched.pop() {
            while from > when as usize {
                from -= 1;
                self.flows.precede(from, &mut rest, shape.width, &mut self.image);
            }
            let which = which as usize;
            if self.reached[which] == when {
                shape.transform(
                    &rest,
                    &mut self.vectors[which * shape.width..][..shape.width],
                    &mut self.image,
                );
                self.reached[which] = self.now as u32;
            }
        }
    }

    /// Adds the open block to the tree, and opens the next.
    fn close(&mut self) {
        let (shape, closed) = (self.shape, self.now / self.block);
        let mut node = std::mem::replace(&mut self.open, shape.identity());
        self.levels.resize_with(closed.ilog2() as usize + 1, Vec::new);
        for (height, level) in self.levels.iter_mut().enumerate() {
            level.extend(&node);
            if (closed >> height) % 2 == 1 {
                break;
            }
            let mut both = shape.node(level, (closed >> height) - 2).to_vec();
            both.chunks_exact_mut(shape.width).for_each(|row| shape.transform(&node, row, &mut self.image));
            node = both;
        }
        self.opened = self.now;
    }
}

impl Flows<'_> {
    /// Puts a step before a map whose rows have `width` vectors. `scratch` keeps at least that length.
    #[inline(always)]
    fn precede(&self, step: usize, map: &mut [Lanes], width: usize, scratch: &mut Vec<Lanes>) {
        scratch.truncate(width);
        for &[.., plus, minus] in &self.places[self.of_step(step)] {
            for k in 0..width {
                let mut moved = map[plus as usize * width + k];
                if minus != NONE {
                    add_scaled(&mut moved, -1.0, &map[minus as usize * width + k]);
                }
                scratch.push(moved);
            }
        }
        for (flow, moved) in self.of_step(step).zip(scratch[width..].chunks_exact(width)) {
            for (&row, &rate) in self.places[flow][..2].iter().zip(&self.rates[flow]) {
                map[row as usize * width..]
                    .iter_mut()
                    .zip(moved)
                    .for_each(|(out, x)| add_scaled(out, rate, x));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::resample::generator;

    #[test]
    fn vectors_agree_with_those_taken_through_every_step() {
        for dimensions in [2, 4, 7] {
            let (mut rng, steps) = (generator(1, 0), 700);
            let starts: Vec<u32> = (0..=steps).map(|step| 3 * step / 2).collect();
            let (places, rates): (Vec<_>, Vec<_>) = (0..starts[steps as usize])
                .map(|flow| {
                    let [source, plus] = [0; 2].map(|_| rng.random_range(0..dimensions));
                    let minus = if flow % 5 == 0 { NONE } else { source };
                    ([source, dimensions + flow % 2, plus, minus], [0.01, rng.random_range(-0.1..0.1), 0.0])
                })
                .unzip();
            let flows = Flows::new(&places, &rates, &starts, [1, dimensions as usize, 2]).unwrap();
            let (mut carrier, mut plain) = (Carrier::new(&flows, 40), vec![vec![0.0; flows.size]; 40]);
            for step in 0..steps as usize {
                // Some vectors are asked for at nearly every step, and others once in hundreds.
                for which in (0..40).filter(|which| rng.random_range(0..=which * which / 4) == 0) {
                    let z = carrier.vector(which);
                    assert!(
                        z.iter().zip(&plain[which]).all(|(a, b)| (a - b).abs() < 1e-10 * (1.0 + b.abs()))
                    );
                    z[step % flows.size] += 1.0;
                    plain[which][step % flows.size] += 1.0;
                }
                carrier.step();
                plain.iter_mut().for_each(|z| flows.apply(step, z, 1, &mut Vec::new()));
            }
        }
    }
}
