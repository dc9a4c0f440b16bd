//! The calls of `EmbeddingBag`.

use super::{Call, Case, Element, Expected, Operator, Scale, Workload, boxed, through_c};
use abft_ops::{Bags, Bits, EmbeddingBag, Error, Features, Float, Index, Options, RowFormat, f16};
use abft_testkit::capi::LookupCall;
use abft_testkit::{BagCase, Bounds, Seeded, bytes, reference};
use rand::Rng;

/// The tables of a call to `run_many` or `run_batched`.
const MANY: usize = 3;

/// A departure from the plain call, which sums one owned table into f32 by i64 indices and offsets.
#[derive(Clone, Copy, PartialEq)]
enum With {
    Borrowed,
    Mean,
    Weights,
    Padding,
    Pruning,
    Lengths,
    /// Bags from empty to twice the stated length.
    Uneven,
    I32,
    F16,
    Many,
    Batched,
    ThroughC,
}

#[derive(Clone, Copy)]
struct Spec {
    format: RowFormat,
    rows: usize,
    /// The number of bags, and of indices in each.
    bags: (usize, usize),
    with: &'static [With],
    scale: Scale,
}

const LONG: Spec = Spec {
    format: RowFormat::fused(Bits::Eight, 64),
    rows: 2000,
    bags: (20, 50),
    with: &[],
    scale: Scale::OneThread,
};
const SHORT: Spec = Spec { bags: (250, 4), ..LONG };
const SMALL: Spec = Spec {
    format: RowFormat::fused(Bits::Eight, 32),
    rows: 50,
    bags: (2, 3),
    with: &[],
    scale: Scale::Stepped,
};

#[rustfmt::skip]
const TABLE: &[(&str, Spec)] = {
    use With::*;
    &[
        ("bag-50", LONG),
        ("bag-4", SHORT),
        ("bag-1", Spec { bags: (1000, 1), ..LONG }),
        ("bag-1-narrow", Spec { format: RowFormat::fused(Bits::Eight, 16), bags: (300, 1), with: &[Batched], ..LONG }),
        ("bag-1-joined", Spec { bags: (16, 1), with: &[Batched], ..LONG }),
        ("bag-1-pruning", Spec { format: RowFormat::tbe(Bits::Four, 50), bags: (1000, 1), with: &[Pruning, Borrowed, F16], ..LONG }),
        ("bag-1-floats", Spec { format: RowFormat::f32(32), bags: (1000, 1), with: &[Lengths, I32], ..LONG }),
        ("bag-borrowed", Spec { with: &[Borrowed, I32], ..LONG }),
        ("bag-large-table", Spec { rows: 60_000, ..LONG }),
        ("bag-nibbles", Spec { format: RowFormat::fused(Bits::Four, 64), ..LONG }),
        ("bag-ragged", Spec { format: RowFormat::tbe(Bits::Four, 50), with: &[Borrowed, Uneven], ..SHORT }),
        ("bag-mean", Spec { format: RowFormat::fused(Bits::Eight, 37), with: &[Mean, Uneven, Lengths], ..SHORT }),
        ("bag-weights", Spec { with: &[Weights], ..LONG }),
        ("bag-padding", Spec { with: &[Padding, Mean, I32, Lengths], ..SHORT }),
        ("bag-pruning", Spec { with: &[Pruning, Weights, Uneven], ..LONG }),
        ("bag-f16", Spec { format: RowFormat::tbe(Bits::Eight, 64), with: &[F16, I32], ..SHORT }),
        ("bag-many", Spec { bags: (40, 8), with: &[Many], ..LONG }),
        ("bag-batched", Spec { bags: (100, 2), with: &[Batched, Uneven], ..LONG }),
        ("bag-f32-rows", Spec { format: RowFormat::f32(32), with: &[Weights], ..SHORT }),
        ("bag-f16-rows", Spec { format: RowFormat::f16(50), with: &[Borrowed], ..LONG }),
        ("bag-threads", Spec { bags: (1000, 20), scale: Scale::TwoThreads, ..LONG }),
        ("bag-through-c", Spec { with: &[ThroughC], ..SHORT }),
        ("bag-small-sum", SMALL),
        ("bag-small-1", Spec { format: RowFormat::fused(Bits::Four, 32), bags: (2, 1), ..SMALL }),
        ("bag-small-joined", Spec { bags: (1, 1), with: &[Many], ..SMALL }),
        ("bag-small-weights", Spec { format: RowFormat::fused(Bits::Four, 32), with: &[Weights], ..SMALL }),
        ("bag-small-floats", Spec { format: RowFormat::f16(32), with: &[Weights], ..SMALL }),
        ("bag-small-mean", Spec { with: &[Mean, F16], ..SMALL }),
    ]
};

pub fn workloads() -> impl Iterator<Item = Workload> {
    TABLE.iter().map(|&(name, spec)| Workload {
        name,
        operator: Operator::EmbeddingBag,
        scale: spec.scale,
        generate: Box::new(move |rng| {
            let count = if spec.has(With::Many) || spec.has(With::Batched) { MANY } else { 1 };
            Box::new(Data { spec, lookups: (0..count).map(|_| Lookup::new(spec, rng)).collect() })
        }),
    })
}

impl Spec {
    fn has(self, with: With) -> bool {
        self.with.contains(&with)
    }
}

/// One table and its bags.
struct Lookup {
    case: BagCase,
    /// The offsets or the lengths.
    bounds: Vec<i64>,
    /// The indices and the bounds as i32.
    narrow: [Vec<i32>; 2],
}

impl Lookup {
    fn new(spec: Spec, rng: &mut Seeded) -> Self {
        let Spec { format, rows: count, bags: (bags, length), .. } = spec;
        // Values have both signs but a positive mean. Totals near 0 give the paper's check false
        // alarms, which would pass for caught strikes.
        let mut rows = bytes(rng, count * format.row_bytes());
        let top = ((1_u64 << format.bits.get()) - 1) as f32;
        for row in rows.chunks_mut(format.row_bytes()) {
            let (range, low) = (rng.random_range(0.8..1.2), rng.random_range(-0.25..-0.15));
            if format.is_float() {
                let values = (0..format.dim).map(|_| low + range * rng.random::<f32>());
                row.copy_from_slice(&reference::float_row(format, values));
            } else {
                reference::set_params(format, row, range / top, low);
            }
        }
        let entry = |_| if rng.random_bool(0.2) { -1 } else { rng.random_range(0..count as i32) };
        let pruning_map = spec.has(With::Pruning).then(|| (0..count).map(entry).collect());
        let spread = if spec.has(With::Uneven) { length } else { 0 };
        let lengths: Vec<usize> =
            (0..bags).map(|_| rng.random_range(length - spread..=length + spread)).collect();
        let padding_idx = spec.has(With::Padding).then(|| rng.random_range(0..count));
        let index = |_| match padding_idx {
            Some(padding) if rng.random_bool(0.1) => padding as i64,
            _ => rng.random_range(0..count as i64),
        };
        let indices: Vec<i64> = (0..lengths.iter().sum()).map(index).collect();
        let weight = |_| rng.random_range(0.25..2.0);
        let weights = spec.has(With::Weights).then(|| indices.iter().map(weight).collect());

        let case = BagCase {
            borrowed: spec.has(With::Borrowed),
            pruning_map,
            weights,
            mean: spec.has(With::Mean),
            padding_idx,
            division: if spec.has(With::Lengths) { Bounds::Lengths } else { Bounds::Offsets },
            ..BagCase::plain(format, rows, indices, lengths)
        };
        let bounds = case.bounds();
        let narrow = [&case.indices, &bounds].map(|wide| wide.iter().map(|&x| x as i32).collect());
        Self { case, bounds, narrow }
    }

    fn bags(&self, spec: Spec) -> Bags<'_> {
        fn divided<'a, I: Index>(spec: Spec, indices: &'a [I], bounds: &'a [I]) -> Bags<'a> {
            let new = if spec.has(With::Lengths) { Bags::with_lengths } else { Bags::with_offsets };
            new(indices, bounds)
        }
        let Self { case, bounds, narrow } = self;
        let bags = if spec.has(With::I32) {
            divided(spec, &narrow[0], &narrow[1])
        } else {
            divided(spec, &case.indices, bounds)
        };
        let bags = case.weights.as_ref().map_or(bags, |weights| bags.weights(weights));
        case.padding_idx.map_or(bags, |index| bags.padding_idx(index)).mean(case.mean)
    }
}

struct Data {
    spec: Spec,
    lookups: Vec<Lookup>,
}

impl Data {
    fn call_into<T: Float + bytemuck::Pod>(&self, options: Options) -> Result<Call<'_>, Error> {
        let built = self.lookups.iter().map(|l| Ok((l.case.build(options)?, l.bags(self.spec))));
        let mut built = built.collect::<Result<Vec<_>, Error>>()?;
        Ok(if self.spec.has(With::Many) {
            boxed(move |out| {
                let lookups: [_; MANY] = std::array::from_fn(|t| (&built[t].0, built[t].1));
                EmbeddingBag::run_many(&lookups, bytemuck::cast_slice_mut::<_, T>(out))
            })
        } else if self.spec.has(With::Batched) {
            let (mut indices, mut offsets) = (Vec::<i64>::new(), vec![0]);
            for Lookup { case, bounds, .. } in &self.lookups {
                offsets.extend(bounds[1..].iter().map(|end| end + indices.len() as i64));
                indices.extend(&case.indices);
            }
            boxed(move |out| {
                let tables: [_; MANY] = std::array::from_fn(|t| &built[t].0);
                let features = Features::new(Bags::with_offsets(&indices, &offsets));
                EmbeddingBag::run_batched(&tables, features, bytemuck::cast_slice_mut::<_, T>(out))
            })
        } else {
            let (table, bags) = built.remove(0);
            boxed(move |out| table.run(bags, bytemuck::cast_slice_mut::<_, T>(out)))
        })
    }
}

impl Case for Data {
    fn expected(&self) -> Expected {
        let tables: Vec<Vec<u32>> = self.lookups.iter().map(|l| l.case.expected()).collect();
        let dim = self.spec.format.dim;
        let row = |bag: usize| tables.iter().flat_map(move |table| &table[bag * dim..][..dim]);
        let sums = (0..self.spec.bags.0).flat_map(row).map(|&bits| f32::from_bits(bits));
        if self.spec.has(With::F16) {
            let bytes = sums.map(f16::from_f32).flat_map(f16::to_le_bytes).collect();
            Expected::new(Element::F16, bytes)
        } else {
            Expected::new(Element::F32, sums.flat_map(f32::to_le_bytes).collect())
        }
    }

    fn call(&self, options: Options) -> Result<Call<'_>, Error> {
        if self.spec.has(With::ThroughC) {
            let call = LookupCall::new(&self.lookups[0].case, options);
            Ok(through_c::call(move |out| call.run(out)))
        } else if self.spec.has(With::F16) {
            self.call_into::<f16>(options)
        } else {
            self.call_into::<f32>(options)
        }
    }
}
