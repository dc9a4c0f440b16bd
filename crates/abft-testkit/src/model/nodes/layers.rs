//! Float and int8 layers, and the conversions around those of int8.

use super::size;
use crate::model::array::{Array, with};
use crate::model::case::GraphCase;
use crate::model::case::Want::Exactly;
use crate::reference::Column;
use crate::{LinearCase, Seeded, pick};
use abft_model::{Codes, Dynamic, Error, Graph, Options, Quant, Value};
use rand::Rng;
use std::cell::OnceCell;
use std::rc::Rc;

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

impl GraphCase {
    fn maybe_relu(&mut self, rng: &mut Seeded, x: usize) -> usize {
        if rng.random() { self.unary(0, x, &self.nodes[x].shape.clone()) } else { x }
    }

    pub(super) fn float_layer(
        &mut self,
        rng: &mut Seeded,
        x: usize,
        shape: &[usize],
    ) -> Option<usize> {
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
    pub(super) fn not_floats(&mut self) -> usize {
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
    pub(super) fn static_layers(
        &mut self,
        rng: &mut Seeded,
        x: usize,
        shape: &[usize],
    ) -> Option<usize> {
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
    pub(super) fn dynamic_layer(
        &mut self,
        rng: &mut Seeded,
        x: usize,
        shape: &[usize],
    ) -> Option<usize> {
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
                let len = arrays[x].values.len() / arrays[x].shape[0];
                let request = &arrays[x].values[index[0] * len..][..len];
                let Ok(own) = choose(if how.per_row { &row } else { request }) else {
                    return Exactly(f32::NAN);
                };
                let finite =
                    arrays[x].values.chunks(len).filter(|it| it.iter().all(|x| x.is_finite()));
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
}
