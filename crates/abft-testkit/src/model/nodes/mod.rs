//! The nodes of a random graph. Each comes with its formula, which is the reference interpreter.
//! In a formula, axis 0 is the batch.

mod ids;
mod layers;
mod lookups;
mod math;
mod sequences;
mod views;

pub use math::erf;

use crate::model::Data;
use crate::model::array::Array;
use crate::model::case::GraphCase;
use crate::model::case::Want::Exactly;
use crate::{Seeded, pick};
use abft_model::{Graph, Value};
use rand::Rng;
use std::rc::Rc;

/// The most values of a request that a node is built on.
const MOST: usize = 700;

/// A unit in the last place of 1.
const ULP: f64 = f32::EPSILON as f64;

fn size(rng: &mut Seeded) -> usize {
    pick(rng, &[1, 1, 2, 3, 4, 5, 7, 16, 17, 32, 33, 64, 70, 130])
}

fn len(shape: &[usize]) -> usize {
    shape.iter().product()
}

fn shape(rng: &mut Seeded) -> Vec<usize> {
    let rank = pick(rng, &[0, 1, 1, 1, 2, 2, 3, 4]);
    std::iter::repeat_with(|| Vec::from_iter((0..rank).map(|_| size(rng))))
        .find(|it| len(it) <= MOST)
        .unwrap()
}

impl GraphCase {
    fn floats(&self, rng: &mut Seeded, len: usize) -> Vec<f32> {
        let mut value = || match rng.random_range(0..if self.wild { 60 } else { 1 }) {
            1 => pick(rng, &[f32::NAN, -f32::NAN, f32::INFINITY, -f32::INFINITY, -0.0, f32::MAX]),
            2 | 3 => f32::from_bits(rng.random()),
            4..=9 => rng.random_range(-110.0..110.0),
            _ => rng.random_range(-2.0..2.0),
        };
        (0..len).map(|_| value()).collect()
    }

    fn ids(&mut self, rng: &mut Seeded, ids: &[i64]) -> String {
        self.give(if rng.random() {
            Data::I64(ids.to_vec())
        } else {
            Data::I32(ids.iter().map(|&id| id as i32).collect())
        })
    }

    /// A node of floats whose shape `fits`, and most often a late one.
    fn operand(
        &self,
        rng: &mut Seeded,
        fits: impl Fn(&[usize]) -> bool,
    ) -> Option<(usize, Vec<usize>)> {
        let usable = self
            .nodes
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, it)| it.floats && len(&it.shape) <= MOST && fits(&it.shape));
        let all = Vec::from_iter(usable.map(|(at, it)| (at, it.shape.clone())));
        let most = pick(rng, &[1, 3, all.len()]).min(all.len());
        (most > 0).then(|| all[rng.random_range(0..most)].clone())
    }

    pub(super) fn input(&mut self, rng: &mut Seeded) -> usize {
        let shape = shape(rng);
        self.input_of(rng, &shape)
    }

    fn input_of(&mut self, rng: &mut Seeded, shape: &[usize]) -> usize {
        let array = Array {
            shape: [&[self.count], shape].concat(),
            values: self.floats(rng, self.count * len(shape)),
        };
        let (name, own) = (self.give(Data::F32(array.values.clone())), shape.to_vec());
        self.push(
            shape,
            move |graph, _| graph.input(&name, &own),
            move |_, index| Exactly(array.at(index)),
        )
    }

    /// A node of this shape: an earlier one, a constant or a new input.
    fn of_shape(&mut self, rng: &mut Seeded, shape: &[usize]) -> usize {
        match (self.operand(rng, |it| it == shape), rng.random_range(0..6)) {
            (Some((node, _)), 2..) => node,
            (_, 0 | 2) => {
                let array = Rc::new(Array {
                    shape: [&[1], shape].concat(),
                    values: self.floats(rng, len(shape)),
                });
                let (name, own) = (format!("constant {}", self.nodes.len()), array.clone());
                let build = move |graph: &mut Graph, _: &[Value]| match &own.shape[1..] {
                    [] => graph.scalar(own.values[0]),
                    shape => graph.constant(&name, &own.values, shape),
                };
                self.push(shape, build, move |_, index| Exactly(array.at(index)))
            }
            _ => self.input_of(rng, shape),
        }
    }

    /// Adds some nodes, unless the ones that it has drawn find no operand.
    pub(super) fn grow(&mut self, rng: &mut Seeded) -> Option<usize> {
        let (x, shape) = self.operand(rng, |_| true)?;
        match rng.random_range(0..30) {
            0 => Some(self.input(rng)),
            1 | 2 => Some(self.unary(rng.random_range(0..10), x, &shape)),
            3..=5 => Some(self.binary(rng, x, &shape)),
            6 | 7 => self.reduction(rng, x, &shape),
            8 => self.product(rng, x, &shape),
            9 => self.interaction(rng),
            10..=12 => self.view(rng, x, &shape),
            13..=15 => self.concat(rng, x, &shape),
            16 => self.float_layer(rng, x, &shape),
            17 | 18 => self.static_layers(rng, x, &shape),
            19 => self.dynamic_layer(rng, x, &shape),
            20 => Some(self.batch_range(x)),
            21 | 22 => self.computed_ids(rng),
            23 | 24 => self.attention(rng, x, &shape),
            25 => self.norm(rng, x, &shape),
            26 => Some(self.gate(rng, x, &shape)),
            _ => self.lookups(rng),
        }
    }
}
