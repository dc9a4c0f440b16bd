//! Arguments that are mostly wrong. A call must refuse them as input or succeed: it must not panic,
//! and must not blame the hardware.

use crate::Choices;
use abft_ops::{
    Bags, Bits, Check, Dynamic, EmbeddingBag, Error, FloatBatch, FloatWeights, Granularity, Input,
    Linear, LinearVerifier, Options, Output, Quant, QuantizedWeights, RowFormat, ScrubCursor,
    Weights,
};
use abft_testkit::{bytes, pick, weights};
use rand::Rng;

/// The value of a call that succeeds.
#[track_caller]
pub(crate) fn accepted<T>(result: Result<T, Error>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(Error::Input(_)) => None,
        Err(other) => panic!("{other}"),
    }
}

impl Choices<'_> {
    /// Mostly `right`.
    fn size(&mut self, right: usize) -> usize {
        let wrong =
            [0, 1, right + 1, right.saturating_sub(1), 1 << 31, usize::MAX / 2 + 1, usize::MAX];
        if self.random_bool(0.9) { right } else { pick(self, &wrong) }
    }

    fn len(&mut self, right: usize) -> usize {
        self.size(right).min(right + 9)
    }

    fn float(&mut self) -> f32 {
        let odd = [0.0, -1.0, 1e-45, f32::MIN_POSITIVE, 1e-20, 1e20, f32::MAX, f32::MIN, f32::NAN];
        match self.random_range(0..16) {
            0 => pick(self, &odd),
            1 => f32::from_bits(self.random()),
            _ => self.random_range(0.01..4.0),
        }
    }

    fn floats(&mut self, right: usize) -> Vec<f32> {
        let (usual, len) = (self.float(), self.len(right));
        (0..len).map(|at| if at < 3 { self.float() } else { usual }).collect()
    }

    /// Mostly below `limit`.
    fn integer(&mut self, limit: usize) -> i64 {
        let odd = [-1, -129, 256, limit as i64, 1 << 32, i64::MAX, i64::MIN, i32::MIN.into()];
        if self.random_bool(0.95) {
            self.random_range(0..limit.max(1) as i64)
        } else {
            pick(self, &odd)
        }
    }

    fn quant(&mut self) -> Option<Quant> {
        accepted(Quant::new(self.float(), self.integer(128) as i32))
    }

    fn output<'a, T>(&mut self, values: &'a mut [T], width: usize) -> Output<'a, T> {
        if self.random() {
            Output::new(values)
        } else {
            Output::new(values).stride(self.size(width))
        }
    }
}

pub(crate) fn run(data: &[u8]) {
    let c = &mut Choices::new(data);
    let options = Options::new().check(pick(c, &[Check::Default, Check::Strict, Check::Off]));
    let _ = pick(c, &[layer, table, verifier])(c, options);
}

fn layer(c: &mut Choices<'_>, options: Options) -> Option<()> {
    let [m, n, k] = [3, 20, 9].map(|most| c.random_range(0..=most));
    let (len, shape) = (c.len(n * k), (c.size(n), c.size(k)));
    let (b, scales, bias) = (weights(&mut c.1, len), c.floats(n), c.floats(n));
    let builder = Linear::builder(Weights::nk(&b, shape.0, shape.1));
    let floats = accepted(QuantizedWeights::new(
        &c.floats(n * k),
        shape.0,
        shape.1,
        Granularity::PerChannel,
    ));
    let builder = match (c.random_range(0..3), &floats) {
        (0, Some(floats)) => floats.builder(),
        (1, _) => builder.scales(&scales).zero_point(c.integer(128) as i32),
        _ => builder.scale(c.float()),
    };
    let builder = if c.random() { builder.bias(&bias) } else { builder };
    let mut layer = accepted(builder.relu(c.random()).options(options).build())?;
    layer.scrub(&mut ScrubCursor::new(), c.size(7)).expect("the layer is intact");
    assert_eq!(layer.repair().expect("the layer is intact"), []);

    let (len, rows, stride) = (c.len(m * k), c.size(m), c.size(k));
    let (a, x, outputs) = (bytes(&mut c.1, len), c.floats(m * k), c.len(m * n));
    let quants: Vec<Quant> = (0..c.len(m)).map(|_| c.quant()).collect::<Option<_>>()?;
    let input = Input::new(&a, rows).stride(stride);
    let input = if c.random() { input.row_quants(&quants) } else { input.quant(c.quant()?) };
    accepted(layer.run_i32(input, c.output(&mut vec![0; outputs], n)));
    let (mut codes, mut sums) = (vec![0; outputs], vec![0; c.len(m)]);
    accepted(layer.run_u8(input, c.quant()?, c.output(&mut codes, n).checksums(&mut sums)));
    let how = pick(c, &[Dynamic::per_row(), Dynamic::per_tensor()]).reduce_range(c.random());
    let mut y = vec![0.0; outputs];
    accepted(layer.run_f32(input, c.output(&mut y, n)));
    accepted(layer.run_dynamic(Input::new(&x, rows).stride(stride), how, c.output(&mut y, n)));
    assert!(!y.iter().any(|y| y.is_nan()), "a layer gave NaN");
    Some(())
}

/// All inputs are zero, so outputs of zero are right wherever the strides put them.
fn verifier(c: &mut Choices<'_>, options: Options) -> Option<()> {
    let [m, n, k] = [3, 20, 9].map(|most| c.random_range(0..=most));
    let (w, addend) = (c.floats(n * k), vec![0.0; c.len(m * n)]);
    let [x, mut y, row] = [m * k, m * n, n].map(|len| vec![0.0; c.len(len)]);
    let weights = |c: &mut Choices<'_>, k_major| {
        let (n, k, stride) = (c.size(n), c.size(k), c.size(if k_major { n } else { k }));
        let weights = if k_major { FloatWeights::kn(&w, k, n) } else { FloatWeights::nk(&w, n, k) };
        if stride % 2 == 0 { weights } else { weights.stride(stride) }
    };
    let k_major = c.random();
    let (plain, other) = (weights(c, k_major), weights(c, !k_major));
    let weights = if c.random() { plain.bias(&row) } else { plain };
    let verifier = accepted(LinearVerifier::new(weights, options))?;
    verifier.scrub(weights, &mut ScrubCursor::new(), c.size(7)).expect("the layer is intact");
    assert!(accepted(verifier.verify_weights(other)).is_none(), "another layout was taken");

    let batch = FloatBatch::new(&x, c.size(m));
    let batch = if c.random() { batch.stride(c.size(k)).output_stride(c.size(n)) } else { batch };
    let batch = match c.random_range(0..4) {
        0 => batch.addend(&row),
        1 => batch.addend_rows(&addend, c.size(n)),
        _ => batch,
    };
    let verified = accepted(verifier.verify(weights, batch, &y));
    assert_eq!(accepted(verifier.run(weights, batch, &mut y, |_| Ok(()))), verified);
    Some(())
}

fn table(c: &mut Choices<'_>, options: Options) -> Option<()> {
    let [rows, dim, count, len] = [5, 20, 3, 6].map(|most| c.random_range(0..=most));
    let bits = pick(c, &[Bits::Eight, Bits::Four, Bits::Two]);
    let layout = pick(c, &[RowFormat::fused, RowFormat::tbe]);
    let (row, format) = (layout(bits, dim).row_bytes(), layout(bits, c.size(dim)));
    let (size, map) = (c.len(rows * row), Vec::from_iter((0..rows).map(|_| c.integer(rows))));
    let builder = EmbeddingBag::builder(format).options(options).stride(c.size(row));
    let builder = if c.random() { builder.pruning_map(&map) } else { builder };
    let mut table = accepted(match c.random_range(0..3) {
        0 => builder.copy(&bytes(c, size)),
        1 => builder.borrow(bytes(c, size)),
        _ => builder.quantize(&c.floats(rows * dim)),
    })?;
    accepted(table.set_row_f32(c.size(0), &c.floats(dim)));
    accepted(table.row(c.size(0)));
    table.scrub(&mut ScrubCursor::new(), c.size(7)).expect("the table is intact");

    let (indices, weights) = (Vec::from_iter((0..len).map(|_| c.integer(rows))), c.floats(len));
    let mut offsets: Vec<i64> = (0..count).map(|_| c.integer(len + 1)).collect();
    offsets.sort_unstable();
    let offsets = [&[c.size(0) as i64][..], &offsets, &[c.size(len) as i64]].concat();
    let lengths: Vec<i64> = offsets.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
    let bags = match c.random_range(0..4) {
        0 => Bags::with_offsets(&indices, &offsets),
        1 => Bags::with_starts(&indices, &offsets),
        2 => Bags::with_lengths(&indices, &lengths),
        _ => Bags::lookup(&indices),
    };
    let bags = if c.random() { bags.weights(&weights) } else { bags.mean(c.random()) };
    let bags = if c.random() { bags.padding_idx(c.size(0)) } else { bags };
    let mut out = vec![7.0_f32; c.len(bags.count() * dim)];
    if accepted(table.run(bags, c.output(&mut out, dim))).is_none() {
        assert!(out.iter().all(|&value| value == 7.0), "a refused call wrote output");
    }
    let mut out = vec![0.0_f32; c.len(2 * bags.count() * dim)];
    accepted(EmbeddingBag::run_many(&[(&table, bags); 2], c.output(&mut out, 2 * dim)));
    Some(())
}
