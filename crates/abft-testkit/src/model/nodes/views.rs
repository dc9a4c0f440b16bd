//! Nodes that only move values.

use super::len;
use crate::model::array::with;
use crate::model::case::GraphCase;
use crate::model::case::Want::Exactly;
use crate::{Seeded, pick};
use abft_model::{Graph, Value};
use rand::Rng;

impl GraphCase {
    pub(super) fn transpose(&mut self, x: usize, [a, b]: [usize; 2]) -> usize {
        let mut shape = self.nodes[x].shape.clone();
        shape.swap(a, b);
        self.push(
            &shape,
            move |graph, values| graph.transpose(values[x], a, b),
            move |arrays, index| {
                Exactly(arrays[x].at(&with(&with(index, a + 1, index[b + 1]), b + 1, index[a + 1])))
            },
        )
    }

    pub(super) fn reshape(&mut self, x: usize, shape: &[usize]) -> usize {
        let (own, sizes) = (shape.to_vec(), shape.to_vec());
        self.push(
            shape,
            move |graph, values| graph.reshape(values[x], &own),
            move |arrays, index| {
                Exactly(
                    arrays[x].values[index[1..]
                        .iter()
                        .zip(&sizes)
                        .fold(index[0], |at, (own, size)| at * size + own)],
                )
            },
        )
    }

    pub(super) fn take(&mut self, x: usize, axis: usize, places: Vec<usize>) -> usize {
        let (shape, own) = (with(&self.nodes[x].shape, axis, places.len()), places.clone());
        self.push(
            &shape,
            move |graph, values| graph.take(values[x], axis, &own),
            move |arrays, index| {
                Exactly(arrays[x].at(&with(index, axis + 1, places[index[axis + 1]])))
            },
        )
    }

    pub(super) fn view(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let axis = rng.random_range(0..shape.len().max(1));
        let (size, total) = (shape.get(axis).copied(), len(shape));
        Some(match rng.random_range(0..7) {
            0 | 1 => {
                let first = pick(rng, &Vec::from_iter((1..=total).filter(|it| total % it == 0)));
                self.reshape(
                    x,
                    &[first, total / first, 1]
                        [..if first == total { 1 } else { rng.random_range(2..4) }],
                )
            }
            2 => self.transpose(x, [axis, rng.random_range(0..size.map(|_| shape.len())?)]),
            3 => {
                let (size, count) = (size?, rng.random_range(1..6));
                self.take(x, axis, (0..count).map(|_| rng.random_range(0..size)).collect())
            }
            4 if shape.len() < Graph::MAX_RANK => {
                let wide = Vec::from_iter([2].iter().chain(shape).map(|&size| size.max(2)));
                self.push(
                    &wide.clone(),
                    move |graph, values| graph.expand(values[x], &wide),
                    move |arrays, index| Exactly(arrays[x].at(index)),
                )
            }
            _ => {
                let start = rng.random_range(0..size?);
                let end = rng.random_range(start..size?) + 1;
                let build = move |graph: &mut Graph, values: &[Value]| {
                    graph.slice(values[x], axis, start..end)
                };
                self.push(&with(shape, axis, end - start), build, move |arrays, index| {
                    Exactly(arrays[x].at(&with(index, axis + 1, start + index[axis + 1])))
                })
            }
        })
    }

    pub(super) fn join(&mut self, parts: Vec<usize>, axis: usize) -> usize {
        let total = parts.iter().map(|&part| self.nodes[part].shape[axis]).sum();
        let (shape, own) = (with(&self.nodes[parts[0]].shape, axis, total), parts.clone());
        let build = move |graph: &mut Graph, values: &[Value]| {
            graph.concat(&Vec::from_iter(own.iter().map(|&it| values[it])), axis)
        };
        self.push(&shape, build, move |arrays, index| {
            let places = parts
                .iter()
                .flat_map(|&part| (0..arrays[part].shape[axis + 1]).map(move |at| (part, at)));
            let (part, at) = places.into_iter().nth(index[axis + 1]).unwrap();
            Exactly(arrays[part].at(&with(index, axis + 1, at)))
        })
    }

    pub(super) fn concat(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let axis = rng.random_range(0..shape.len().max(1));
        let (others, mut parts) = (shape.get(axis).map(|_| with(shape, axis, 0))?, vec![x]);
        for _ in 0..rng.random_range(0..5) {
            let fits = |it: &[usize]| it.len() == shape.len() && with(it, axis, 0) == others;
            let (old, _) = self.operand(rng, fits)?;
            let part = match rng.random_range(0..4) {
                0 => self.of_shape(rng, shape),
                1 => self.unary(rng.random_range(0..2), old, &self.nodes[old].shape.clone()),
                _ => old,
            };
            parts.insert(rng.random_range(0..=parts.len()), part);
        }
        Some(self.join(parts, axis))
    }
}
