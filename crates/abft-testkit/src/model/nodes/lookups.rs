//! Tables, with jagged and with padded ids.

use super::len;
use crate::model::Data;
use crate::model::array::Array;
use crate::model::case::GraphCase;
use crate::model::case::Want::{Exactly, Near};
use crate::{BagCase, Seeded, pick, reference};
use abft_model::{Error, Graph, Jagged, Padded, Pooling, Value};
use abft_ops::{Bits, RowFormat};
use rand::Rng;
use std::rc::Rc;

/// One value of a bag of ids with their weights.
pub(super) fn pooled(table: &BagCase, bag: &[(i64, f32)], mean: bool, column: usize) -> f32 {
    let stored = |id: i64| table.pruning_map.as_ref().map_or(id, |map| map[id as usize].into());
    let rows = bag.iter().filter(|it| stored(it.0) >= 0);
    let rows = rows.map(|&(id, weight)| {
        (weight, table.rows.chunks(table.format.row_bytes()).nth(stored(id) as usize).unwrap())
    });
    let sum = reference::pool(table.format, rows)[column];
    if mean && !bag.is_empty() { sum * (1.0 / bag.len() as f32) } else { sum }
}

impl GraphCase {
    /// A table of any format, the number of ids that it takes, and how it is added to a graph.
    pub(super) fn table(
        &self,
        rng: &mut Seeded,
        dim: usize,
    ) -> (Rc<BagCase>, i64, impl Fn(&mut Graph) -> Result<abft_model::Table, Error> + use<>) {
        let (bits, floats) = (
            pick(rng, &[Bits::Eight, Bits::Four, Bits::Two]),
            pick(rng, &[RowFormat::f32, RowFormat::f16, RowFormat::bf16]),
        );
        let format =
            pick(rng, &[RowFormat::fused(bits, dim), RowFormat::tbe(bits, dim), floats(dim)]);
        let (table, name) = (
            Rc::new(BagCase::with_shape(rng, format, 9, Vec::new())),
            format!("table {}", self.nodes.len()),
        );
        let (ids, own) = (table.pruning_map.as_ref().map_or(9, Vec::len) as i64, table.clone());
        (table, ids, move |graph: &mut Graph| {
            let builder = abft_ops::EmbeddingBag::builder(format);
            graph.table(
                &name,
                own.pruning_map
                    .as_ref()
                    .map_or(builder, |map| builder.pruning_map(map))
                    .copy(&own.rows)?,
            )
        })
    }

    /// Some lookups, and mostly their concatenation.
    pub(super) fn lookups(&mut self, rng: &mut Seeded) -> Option<usize> {
        let (dim, features) = (pick(rng, &[1, 5, 16, 16, 20, 64]), rng.random_range(1..5));
        let mut parts = if rng.random() {
            self.jagged(rng, dim, features)
        } else {
            self.shaped(rng, dim, features)
        };
        if let Some((other, _)) = self.operand(rng, |it| it == self.nodes[parts[0]].shape) {
            parts.insert(rng.random_range(0..=parts.len()), other);
        }
        rng.random_bool(0.7).then(|| self.join(parts, 0))
    }

    fn jagged(&mut self, rng: &mut Seeded, dim: usize, features: usize) -> Vec<usize> {
        let (count, most, form) = (self.count, pick(rng, &[0, 1, 4, 30]), rng.random_range(0..3));
        let lengths = Vec::from_iter(
            (0..features * count).map(|_| if most == 0 { 1 } else { rng.random_range(0..=most) }),
        );
        let offsets =
            Vec::from_iter((0..=lengths.len()).map(|bag| lengths[..bag].iter().sum::<i64>()));
        let ids = Vec::from_iter((0..offsets[lengths.len()]).map(|_| rng.random_range(0..9)));
        let weights = rng.random_bool(0.3).then(|| self.floats(rng, ids.len()));
        let names = (
            self.ids(rng, &ids),
            self.ids(rng, [&offsets[..], &offsets[..lengths.len()], &lengths][form]),
        );
        let (weights_name, declared) = (
            weights.clone().map(|it| self.give(Data::F32(it))),
            Rc::new(std::cell::RefCell::new(Vec::new())),
        );
        let bags = Rc::new(Vec::from_iter(offsets.windows(2).map(|ends| {
            Vec::from_iter(
                (ends[0] as usize..ends[1] as usize)
                    .map(|at| (ids[at], weights.as_ref().map_or(1.0, |it| it[at]))),
            )
        })));
        let feature = |feature: usize| {
            let ((table, _, add), mean, bags) =
                (self.table(rng, dim), rng.random_bool(0.3), bags.clone());
            let padding = pick(rng, &[None, None, Some(0_u32), Some(8)]);
            let (names, weights_name, declared) =
                (names.clone(), weights_name.clone(), declared.clone());
            let build = move |graph: &mut Graph, _: &[Value]| {
                if feature == 0 {
                    let jagged = [Jagged::with_offsets, Jagged::with_starts, Jagged::with_lengths]
                        [form](&names.0, &names.1);
                    let jagged = weights_name.as_ref().map_or(jagged, |name| jagged.weights(name));
                    *declared.borrow_mut() = graph.jagged(jagged.features(features))?;
                }
                let (table, bags) = (add(graph)?, declared.borrow()[feature]);
                graph.embedding_bag(
                    table,
                    padding.map_or(bags, |id| bags.padding(id)),
                    if mean { Pooling::Mean } else { Pooling::Sum },
                )
            };
            self.push(&[dim], build, move |_, index| {
                let mut bag = bags[feature * count + index[0]].clone();
                bag.retain(|it| Some(it.0) != padding.map(i64::from));
                Exactly(pooled(&table, &bag, mean, index[1]))
            })
        };
        (0..features).map(feature).collect()
    }

    /// Lookups of the columns of one input of ids, pooled or not.
    fn shaped(&mut self, rng: &mut Seeded, dim: usize, features: usize) -> Vec<usize> {
        let (shape, padding) =
            ([pick(rng, &[1, 3, 7]), features], pick(rng, &[None, Some(0), Some(-7)]));
        let (pools, whole) = (rng.random(), rng.random_bool(0.3));
        let any =
            |_| padding.filter(|_| pools && rng.random_bool(0.4)).unwrap_or(rng.random_range(0..9));
        let values = Vec::from_iter((0..self.count * len(&shape)).map(any));
        let name = self.ids(rng, &values);
        let array = Array {
            shape: [&[self.count], &shape[..]].concat(),
            values: values.iter().map(|&id| id as f32).collect(),
        };
        self.push(
            &shape,
            move |graph, _| graph.ids(&name, &shape),
            move |_, index| Exactly(array.at(index)),
        );
        let ids = self.not_floats();
        let weights = (pools && rng.random()).then(|| self.input_of(rng, &shape));
        let feature = |feature: usize| {
            let ((table, _, add), mean) = (self.table(rng, dim), rng.random_bool(0.3));
            let build = move |graph: &mut Graph, values: &[Value]| {
                let own = |graph: &mut Graph, node: usize| {
                    if whole { Ok(values[node]) } else { graph.select(values[node], 1, feature) }
                };
                let (table, ids) = (add(graph)?, own(graph, ids)?);
                if !pools {
                    return graph.embedding(table, ids);
                }
                let bags = padding.map_or(Padded::new(ids), |id| Padded::new(ids).padding(id));
                let bags = weights
                    .map(|node| own(graph, node))
                    .transpose()?
                    .map_or(bags, |it| bags.weights(it));
                graph.padded_bag(table, bags, if mean { Pooling::Mean } else { Pooling::Sum })
            };
            let outer = &shape[..usize::from(whole) + usize::from(!pools)];
            self.push(&[outer, &[dim]].concat(), build, move |arrays, index| {
                let (place, column) = (&index[..index.len() - 1], index[index.len() - 1]);
                let of = |node: usize| match (pools, whole) {
                    (true, true) => arrays[node].along(2, place),
                    (true, false) => arrays[node].along(1, &[place[0], feature]),
                    (false, _) => vec![arrays[node].at(&[place, &[feature]].concat()[..3])],
                };
                let factors = weights.map(of).unwrap_or(vec![1.0; 7]);
                let bag = Vec::from_iter(
                    of(ids)
                        .into_iter()
                        .map(|id| id as i64)
                        .zip(factors)
                        .filter(|it| !pools || Some(it.0) != padding),
                );
                let value = pooled(&table, &bag, mean, column);
                // A row of floats that is not pooled keeps the sign of a zero.
                if value == 0.0 && !pools { Near(0.0, 0.0) } else { Exactly(value) }
            })
        };
        (0..features).map(feature).collect()
    }
}
