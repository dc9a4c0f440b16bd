//! Ids that are moved and computed, and the lookups and the floats that they give.

use super::len;
use super::lookups::pooled;
use crate::model::Data;
use crate::model::array::Array;
use crate::model::case::GraphCase;
use crate::model::case::Want::{Exactly, Near};
use crate::{Seeded, pick};
use abft_model::{Graph, IdOp, Padded, Pooling, Value};
use rand::Rng;

type Formula = fn(f64, f64) -> f64;

/// The ids here are small, so floats compute them exactly.
const OPERATIONS: [(IdOp, Formula); 10] = [
    (IdOp::Remainder, |a, b| a - b * (a / b).floor()),
    (IdOp::FloorDiv, |a, b| (a / b).floor()),
    (IdOp::Add, |a, b| a + b),
    (IdOp::Sub, |a, b| a - b),
    (IdOp::Mul, |a, b| a * b),
    (IdOp::Maximum, f64::max),
    (IdOp::Minimum, f64::min),
    (IdOp::Less, |a, b| (a < b).into()),
    (IdOp::Equal, |a, b| (a == b).into()),
    (IdOp::And, |a, b| (a as i64 & b as i64) as f64),
];

impl GraphCase {
    /// Marks all nodes from `first` on as ids, and returns the last.
    fn as_ids(&mut self, first: usize) -> usize {
        self.nodes[first..].iter_mut().for_each(|node| node.floats = false);
        self.nodes.len() - 1
    }

    /// An input of ids, or one of floats that stand for ids.
    fn given_ids(&mut self, rng: &mut Seeded, shape: &[usize]) -> usize {
        let values =
            Vec::from_iter((0..self.count * len(shape)).map(|_| rng.random_range(-9.0..9.0_f32)));
        let (ids, are_floats) = (Vec::from_iter(values.iter().map(|&it| it as i64)), rng.random());
        let name = if are_floats { self.give(Data::F32(values)) } else { self.ids(rng, &ids) };
        let array = Array {
            shape: [&[self.count], shape].concat(),
            values: ids.iter().map(|&id| id as f32).collect(),
        };
        let own = shape.to_vec();
        let build = move |graph: &mut Graph, _: &[Value]| {
            if are_floats {
                graph.input(&name, &own).and_then(|x| graph.to_ids(x))
            } else {
                graph.ids(&name, &own)
            }
        };
        let node = self.push(shape, build, move |_, index| Exactly(array.at(index)));
        self.as_ids(node)
    }

    fn constant_ids(&mut self, ids: Vec<i64>, shape: &[usize]) -> usize {
        let values = ids.iter().map(|&id| id as f32).collect();
        let (array, own) = (Array { shape: [&[1], shape].concat(), values }, shape.to_vec());
        let build = move |graph: &mut Graph, _: &[Value]| graph.id_constant(&ids, &own);
        let node = self.push(shape, build, move |_, index| Exactly(array.at(index)));
        self.as_ids(node)
    }

    /// b must broadcast to the shape of a.
    fn combine(&mut self, (op, formula): (IdOp, Formula), a: usize, b: usize) -> usize {
        let node = self.push(
            &self.nodes[a].shape.clone(),
            move |graph, values| graph.combine_ids(op, values[a], values[b]),
            move |arrays, index| {
                Exactly(
                    formula(arrays[a].at(index).into(), arrays[b].at(index).into()) as f32 + 0.0,
                )
            },
        );
        self.as_ids(node)
    }

    pub(super) fn computed_ids(&mut self, rng: &mut Seeded) -> Option<usize> {
        let shape = [pick(rng, &[1, 2, 5]), pick(rng, &[1, 3, 4])];
        let mut ids = self.given_ids(rng, &shape);
        for _ in 0..rng.random_range(0..5) {
            let (shape, kind) = (self.nodes[ids].shape.clone(), rng.random_range(0..20));
            let next = match kind {
                ..10 => {
                    let other = &shape[rng.random_range(0..=shape.len())..];
                    let other = if kind < 2 || rng.random() {
                        let values = (0..len(other)).map(|_| pick(rng, &[-7, -1, 1, 2, 3, 9]));
                        self.constant_ids(values.collect(), other)
                    } else {
                        self.given_ids(rng, other)
                    };
                    self.combine(OPERATIONS[kind], ids, other)
                }
                10..13 => {
                    let other = self.given_ids(rng, &shape);
                    self.join(vec![ids, other], rng.random_range(0..shape.len()))
                }
                _ => self.view(rng, ids, &shape)?,
            };
            ids = self.as_ids(next);
        }
        let (shape, source) = (self.nodes[ids].shape.clone(), ids);
        let floats = self.push(
            &shape,
            move |graph, values| graph.to_floats(values[source]),
            move |arrays, index| Exactly(arrays[source].at(index)),
        );
        if shape.len() == Graph::MAX_RANK {
            return Some(floats);
        }
        let (rows, pools, dim) =
            (self.constant_ids(vec![9], &[]), rng.random(), pick(rng, &[1, 16]));
        let (ids, (table, _, add)) = (self.combine(OPERATIONS[0], ids, rows), self.table(rng, dim));
        let build = move |graph: &mut Graph, values: &[Value]| match add(graph)? {
            table if pools => {
                graph.padded_bag(table, Padded::new(values[ids]).padding(3), Pooling::Mean)
            }
            table => graph.embedding(table, values[ids]),
        };
        let outer = &shape[..shape.len() - usize::from(pools)];
        Some(self.push(&[outer, &[dim]].concat(), build, move |arrays, index| {
            let (&column, place) = index.split_last().unwrap();
            let own = if pools {
                arrays[ids].along(place.len(), place)
            } else {
                vec![arrays[ids].at(place)]
            };
            let bag = own.into_iter().filter(|&id| !pools || id != 3.0).map(|id| (id as i64, 1.0));
            let value = pooled(&table, &Vec::from_iter(bag), pools, column);
            if value == 0.0 { Near(0.0, 0.0) } else { Exactly(value) }
        }))
    }
}
