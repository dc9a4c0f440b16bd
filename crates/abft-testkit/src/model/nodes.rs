//! The nodes of a random graph. Each comes with its formula, which is the reference interpreter.
//! In a formula, axis 0 is the batch.

use super::Data;
use super::array::{Array, with};
use super::case::GraphCase;
use super::case::Want::{Exactly, Near};
use crate::reference::{self, Column};
use crate::{BagCase, LinearCase, Seeded, pick};
use abft_model::{Codes, Dynamic, Error, Graph, Jagged, Options, Padded, Pooling, Quant, Value};
use abft_ops::{Bits, RowFormat};
use rand::Rng;
use std::cell::OnceCell;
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

/// The greater of two, or NaN. Of two zeros it takes the negative one.
fn greater(a: f32, b: f32) -> f32 {
    match a.partial_cmp(&b) {
        None => f32::NAN,
        Some(std::cmp::Ordering::Equal) if b.is_sign_negative() => b,
        Some(order) => [b, a][usize::from(order.is_ge())],
    }
}

fn code(x: f32, quant: Quant, [low, high]: [u8; 2]) -> f32 {
    let code = (x * (1.0 / quant.scale())).round_ties_even() + quant.zero_point() as f32;
    if code.is_nan() { low.into() } else { code.clamp(low.into(), high.into()) }
}

/// The product of one row of codes with one column of an int8 layer, and what it becomes.
fn column(layer: &LinearCase, codes: &[f32], quant: Quant, j: usize) -> (Column, i64) {
    let zero_point = i64::from(layer.zero_points[j % layer.zero_points.len()]);
    let weight = |&byte: &u8| if layer.b_signed { i64::from(byte.cast_signed()) } else { byte.into() } - zero_point;
    let weights = layer.b[j * codes.len()..].iter().map(weight);
    let raw: i64 = codes
        .iter()
        .zip(weights)
        .map(|(&a, b)| (a as i64 - i64::from(quant.zero_point())) * b)
        .sum();
    let scale = quant.scale() * layer.scales[j % layer.scales.len()];
    let (bias, whole) = (
        layer.bias.as_ref().map_or(0.0, |it| it[j]),
        layer.bias_i32.as_ref().map_or(0, |it| it[j]),
    );
    (
        Column { scale, per_tensor: !layer.per_channel, bias, relu: layer.relu },
        raw + i64::from(whole),
    )
}

/// The row of `array` that an output at `index` is computed from.
fn row(array: &Array, index: &[usize]) -> Vec<f32> {
    array.along(index.len() - 1, &index[..index.len() - 1])
}

/// One value of a bag of ids with their weights.
fn pooled(table: &BagCase, bag: &[(i64, f32)], mean: bool, column: usize) -> f32 {
    let stored = |id: i64| table.pruning_map.as_ref().map_or(id, |map| map[id as usize].into());
    let rows = bag.iter().filter(|it| stored(it.0) >= 0);
    let rows = rows.map(|&(id, weight)| {
        (weight, table.rows.chunks(table.format.row_bytes()).nth(stored(id) as usize).unwrap())
    });
    let sum = reference::pool(table.format, rows)[column];
    if mean && !bag.is_empty() { sum * (1.0 / bag.len() as f32) } else { sum }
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
        match rng.random_range(0..22) {
            0 => Some(self.input(rng)),
            1 | 2 => Some(self.unary(rng.random_range(0..6), x, &shape)),
            3..=5 => Some(self.binary(rng, x, &shape)),
            6 | 7 => self.reduction(rng, x, &shape),
            8 => self.product(rng, x, &shape),
            9 => self.interaction(rng),
            10..=12 => self.view(rng, x, &shape),
            13..=15 => self.concat(rng, x, &shape),
            16 => self.float_layer(rng, x, &shape),
            17 | 18 => self.static_layers(rng, x, &shape),
            19 => self.dynamic_layer(rng, x, &shape),
            _ => self.lookups(rng),
        }
    }

    fn unary(&mut self, kind: usize, x: usize, shape: &[usize]) -> usize {
        let method =
            [Graph::relu, Graph::abs, Graph::sqrt, Graph::exp, Graph::sigmoid, Graph::tanh][kind];
        self.push(
            shape,
            move |graph, values| method(graph, values[x]),
            move |arrays, index| {
                let (x, near) = (arrays[x].at(index), |value: f64| {
                    Near(value, 3.0 * ULP * value.abs() + 2.5e-38)
                });
                match kind {
                    _ if x.is_nan() => Exactly(x),
                    0 => Exactly(if x <= 0.0 { 0.0 } else { x }),
                    1 => Exactly(x.abs()),
                    2 => Exactly(x.sqrt()),
                    3 => near(f64::from(x).exp()),
                    4 => near(1.0 / (1.0 + f64::from(-x).exp())),
                    _ => near(f64::from(x).tanh()),
                }
            },
        )
    }

    fn binary(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> usize {
        let kept = &shape[pick(rng, &[0, 0, 0, 1, 4]).min(shape.len())..];
        let other =
            Vec::from_iter(kept.iter().map(|&size| if rng.random_bool(0.2) { 1 } else { size }));
        let (other, kind) = (self.of_shape(rng, &other), rng.random_range(0..7));
        let (a, b) = if rng.random() { (x, other) } else { (other, x) };
        let method = [
            Graph::add,
            Graph::sub,
            Graph::mul,
            Graph::div,
            Graph::maximum,
            Graph::minimum,
            Graph::prelu,
        ][kind];
        self.push(
            shape,
            move |graph, values| method(graph, values[a], values[b]),
            move |arrays, index| {
                let (a, b) = (arrays[a].at(index), arrays[b].at(index));
                let lesser = if a == b { greater(a, b) } else { -greater(-a, -b) };
                Exactly(
                    [
                        a + b,
                        a - b,
                        a * b,
                        a / b,
                        greater(a, b),
                        lesser,
                        if a < 0.0 { a * b } else { a },
                    ][kind],
                )
            },
        )
    }

    fn reduction(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let (axis, kind) = (rng.random_range(0..shape.len().max(1)), rng.random_range(0..5));
        let count = *shape.get(axis)? as f64;
        if kind == 4 {
            return Some(self.push(
                shape,
                move |graph, values| graph.softmax(values[x], axis),
                move |arrays, index| {
                    let all =
                        arrays[x].along(axis + 1, &[&index[..=axis], &index[axis + 2..]].concat());
                    let most = all.iter().copied().fold(f32::NEG_INFINITY, greater);
                    let power = |x: f32| f64::from(x - most).exp();
                    let value =
                        power(arrays[x].at(index)) / all.iter().map(|&x| power(x)).sum::<f64>();
                    if value.is_nan() {
                        Exactly(f32::NAN)
                    } else {
                        Near(value, (count + 8.0) * ULP * value + 2.5e-38)
                    }
                },
            ));
        }
        let method = [Graph::sum, Graph::mean, Graph::norm, Graph::max][kind];
        let rest = [&shape[..axis], &shape[axis + 1..]].concat();
        Some(self.push(
            &rest,
            move |graph, values| method(graph, values[x], axis),
            move |arrays, index| {
                let all = arrays[x].along(axis + 1, index);
                let terms = all.iter().map(|&x| f64::from(x).powi(if kind == 2 { 2 } else { 1 }));
                let (sum, size) = (terms.clone().sum::<f64>(), terms.map(f64::abs).sum::<f64>());
                // Partial sums that may overflow have no bound.
                let off = if size < 3e38 { count * (ULP * size + 1e-44) } else { f64::NAN };
                match kind {
                    ..3 if sum.is_nan() => Exactly(f32::NAN),
                    0 => Near(sum, off),
                    1 => Near(sum / count, off / count),
                    2 => Near(sum.sqrt(), (sum + off).sqrt() - sum.sqrt() + ULP * sum.sqrt()),
                    _ => Exactly(all.into_iter().fold(f32::NEG_INFINITY, greater)),
                }
            },
        ))
    }

    fn matmul(&mut self, [a, b]: [usize; 2], shape: &[usize]) -> usize {
        let k = *self.nodes[a].shape.last().unwrap();
        self.push(
            shape,
            move |graph, values| graph.matmul(values[a], values[b]),
            move |arrays, index| {
                let last = index.len() - 1;
                let term = |sum, p| {
                    arrays[a]
                        .at(&with(index, last, p))
                        .mul_add(arrays[b].at(&with(index, last - 1, p)), sum)
                };
                Exactly((0..k).fold(0.0, term))
            },
        )
    }

    fn product(&mut self, rng: &mut Seeded, a: usize, shape: &[usize]) -> Option<usize> {
        let ([outer @ .., m, k], n) = (shape, pick(rng, &[1, 3, 16, 19])) else { return None };
        let shared = if rng.random() { outer } else { &[] };
        let b = if rng.random() {
            self.of_shape(rng, &[shared, &[*k, n]].concat())
        } else {
            let b = self.of_shape(rng, &[shared, &[n, *k]].concat());
            self.transpose(b, [shared.len(), shared.len() + 1])
        };
        Some(self.matmul([a, b], &[outer, &[*m, n]].concat()))
    }

    /// The interaction, as a node or as PyTorch spells it.
    fn interaction(&mut self, rng: &mut Seeded) -> Option<usize> {
        let (x, shape) = self.operand(rng, |it| matches!(it, [2..=33, _]))?;
        let count = shape[0];
        let mut pairs = Vec::from_iter((0..count).flat_map(|i| (0..i).map(move |j| (i, j))));
        if rng.random() {
            return Some(self.push(
                &[pairs.len()],
                move |graph, values| graph.interaction(values[x]),
                move |arrays, index| {
                    let [a, b] = <[usize; 2]>::from(pairs[index[1]])
                        .map(|vector| arrays[x].along(2, &[index[0], vector]));
                    Exactly(a.iter().zip(b).fold(0.0, |sum, (a, b)| a.mul_add(b, sum)))
                },
            ));
        }
        let transposed = self.transpose(x, [0, 1]);
        let products = self.matmul([x, transposed], &[count, count]);
        let flat = self.reshape(products, &[count * count]);
        match rng.random_range(0..4) {
            0 => {
                pairs = Vec::from_iter((0..count).flat_map(|i| (i + 1..count).map(move |j| (i, j))))
            }
            1 => pairs.push((1, 1)),
            _ => {}
        }
        Some(self.take(flat, 0, pairs.iter().map(|(i, j)| i * count + j).collect()))
    }

    fn transpose(&mut self, x: usize, [a, b]: [usize; 2]) -> usize {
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

    fn reshape(&mut self, x: usize, shape: &[usize]) -> usize {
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

    fn take(&mut self, x: usize, axis: usize, places: Vec<usize>) -> usize {
        let (shape, own) = (with(&self.nodes[x].shape, axis, places.len()), places.clone());
        self.push(
            &shape,
            move |graph, values| graph.take(values[x], axis, &own),
            move |arrays, index| {
                Exactly(arrays[x].at(&with(index, axis + 1, places[index[axis + 1]])))
            },
        )
    }

    fn view(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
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

    fn join(&mut self, parts: Vec<usize>, axis: usize) -> usize {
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

    fn concat(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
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

    fn maybe_relu(&mut self, rng: &mut Seeded, x: usize) -> usize {
        if rng.random() { self.unary(0, x, &self.nodes[x].shape.clone()) } else { x }
    }

    fn float_layer(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let (k, n, name) = (*shape.last()?, size(rng), format!("float layer {}", self.nodes.len()));
        let has_bias = rng.random_bool(0.7);
        let layer = Rc::new((self.floats(rng, n * k), has_bias.then(|| self.floats(rng, n))));
        let own = layer.clone();
        let build = move |graph: &mut Graph, values: &[Value]| {
            let layer = graph.float_layer(&name, &own.0, [n, k], own.1.as_deref())?;
            graph.linear(layer, values[x])
        };
        let y = self.push(&with(shape, shape.len() - 1, n), build, move |arrays, index| {
            let j = index[index.len() - 1];
            let (terms, bias) = (
                row(&arrays[x], index).into_iter().zip(&layer.0[j * k..]),
                layer.1.as_ref().map_or(0.0, |it| it[j]),
            );
            Exactly(terms.fold(bias, |sum, (x, w)| x.mul_add(*w, sum)))
        });
        Some(self.maybe_relu(rng, y))
    }

    /// An int8 layer with any options that a model takes, and how it is added to a graph.
    fn int8(
        &self,
        rng: &mut Seeded,
        k: usize,
    ) -> (Rc<LinearCase>, impl Fn(&mut Graph) -> Result<abft_model::Layer, Error> + use<>) {
        let n = size(rng);
        let mut layer = LinearCase::with_shape(rng, (0, n, k));
        layer.bias_i32.iter_mut().flatten().for_each(|bias| *bias %= 1 << 20);
        let (layer, name) = (Rc::new(layer), format!("layer {}", self.nodes.len()));
        (layer.clone(), move |graph: &mut Graph| graph.layer(&name, layer.build(Options::new())?))
    }

    fn codes(rng: &mut Seeded) -> (Quant, [u8; 2]) {
        let limits = pick(rng, &[[0, 255], [0, 255], [0, 127], [1, 254]]);
        let any = rng.random_range(limits[0]..=limits[1]);
        let zero_point = pick(rng, &[limits[0], any, any]);
        (Quant::new(pick(rng, &[0.01, 0.02, 0.3, 2.0]), zero_point.into()).unwrap(), limits)
    }

    /// Marks the last node as one of codes or ids.
    fn not_floats(&mut self) -> usize {
        self.nodes.last_mut().unwrap().floats = false;
        self.nodes.len() - 1
    }

    fn quantize(&mut self, x: usize, (quant, limits): (Quant, [u8; 2])) -> usize {
        let (to, shape) =
            (Codes::within(quant, limits[0]..=limits[1]), self.nodes[x].shape.clone());
        self.push(
            &shape,
            move |graph, values| graph.quantize(values[x], to),
            move |arrays, index| Exactly(code(arrays[x].at(index), quant, limits)),
        );
        self.not_floats()
    }

    fn dequantize(&mut self, codes: usize, quant: Quant) -> usize {
        self.push(
            &self.nodes[codes].shape.clone(),
            move |graph, values| graph.dequantize(values[codes]),
            move |arrays, index| {
                Exactly(quant.scale() * (arrays[codes].at(index) - quant.zero_point() as f32))
            },
        )
    }

    /// Up to three static layers, with every way from one to the next.
    fn static_layers(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let (mut shape, mut from) = (shape.last().map(|_| shape.to_vec())?, Self::codes(rng));
        let mut codes = self.quantize(x, from);
        for _ in 0..rng.random_range(0..4) {
            let ((layer, add), last, to) =
                (self.int8(rng, shape[shape.len() - 1]), shape.len() - 1, Self::codes(rng));
            shape[last] = layer.shape.1;
            let of = move |arrays: &[Array], index: &[usize]| {
                column(&layer, &row(&arrays[codes], index), from.0, index[last + 1])
            };
            if rng.random() {
                let build = move |graph: &mut Graph, values: &[Value]| {
                    let layer = add(graph)?;
                    graph.linear_u8(layer, values[codes], Codes::within(to.0, to.1[0]..=to.1[1]))
                };
                self.push(&shape, build, move |arrays, index| {
                    let (column, raw) = of(arrays, index);
                    Exactly(
                        column
                            .to_u8(raw, to.0.scale(), to.0.zero_point())
                            .clamp(to.1[0], to.1[1])
                            .into(),
                    )
                });
                codes = self.not_floats();
                if rng.random() {
                    let floats = self.dequantize(codes, to.0);
                    codes = self.quantize(floats, to);
                }
            } else {
                let build = move |graph: &mut Graph, values: &[Value]| {
                    add(graph).and_then(|layer| graph.linear(layer, values[codes]))
                };
                let y = self.push(&shape, build, move |arrays, index| {
                    let (column, raw) = of(arrays, index);
                    Exactly(column.to_f32(raw))
                });
                let y = self.maybe_relu(rng, y);
                if rng.random() {
                    return Some(y);
                }
                codes = self.quantize(y, to);
            }
            from = to;
        }
        Some(self.dequantize(codes, from.0))
    }

    /// It leaves the choice of the scale to [`Quant::choose`], which is held to PyTorch's elsewhere.
    fn dynamic_layer(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let (k, how) = (
            *shape.last()?,
            pick(rng, &[Dynamic::per_tensor(), Dynamic::per_row()]).reduce_range(rng.random()),
        );
        let ((layer, add), of_batch) = (self.int8(rng, k), OnceCell::new());
        let build = move |graph: &mut Graph, values: &[Value]| {
            add(graph).and_then(|layer| graph.linear_dynamic(layer, values[x], how))
        };
        let y =
            self.push(&with(shape, shape.len() - 1, layer.shape.1), build, move |arrays, index| {
                let (row, choose) = (row(&arrays[x], index), |values: &[f32]| {
                    Quant::choose(values, how.reduce_range)
                });
                let Ok(own) = choose(&row) else { return Exactly(f32::NAN) };
                let finite =
                    arrays[x].values.chunks(k).filter(|row| row.iter().all(|x| x.is_finite()));
                let quant = if how.per_row {
                    own
                } else {
                    *of_batch
                        .get_or_init(|| choose(&Vec::from_iter(finite.flatten().copied())).unwrap())
                };
                let codes = Vec::from_iter(row.iter().map(|&x| code(x, quant, [0, 255])));
                let (column, raw) = column(&layer, &codes, quant, index[index.len() - 1]);
                Exactly(column.to_f32(raw))
            });
        Some(self.maybe_relu(rng, y))
    }

    /// A table of any format, the number of ids that it takes, and how it is added to a graph.
    fn table(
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
    fn lookups(&mut self, rng: &mut Seeded) -> Option<usize> {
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
            let (names, weights_name, declared) =
                (names.clone(), weights_name.clone(), declared.clone());
            let build = move |graph: &mut Graph, _: &[Value]| {
                if feature == 0 {
                    let jagged = [Jagged::with_offsets, Jagged::with_starts, Jagged::with_lengths]
                        [form](&names.0, &names.1);
                    let jagged = weights_name.as_ref().map_or(jagged, |name| jagged.weights(name));
                    *declared.borrow_mut() = graph.jagged(jagged.features(features))?;
                }
                let table = add(graph)?;
                graph.embedding_bag(
                    table,
                    declared.borrow()[feature],
                    if mean { Pooling::Mean } else { Pooling::Sum },
                )
            };
            self.push(&[dim], build, move |_, index| {
                Exactly(pooled(&table, &bags[feature * count + index[0]], mean, index[1]))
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
