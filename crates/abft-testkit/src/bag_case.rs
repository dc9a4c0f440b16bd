//! A table and a call, with every option drawn at random.

use crate::{float_bits, pick, reference, seeded, strided, varied_bytes};
use abft_ops::{
    Bags, Bits, Check, EmbeddingBag, Error, Float, Index, Options, Output, RowFormat, RowLayout,
    Verdict, bf16, f16,
};
use rand::Rng;

/// One table and one call.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the fields are the arguments of the same names")]
pub struct BagCase {
    pub format: RowFormat,
    /// Contiguous rows.
    pub rows: Vec<u8>,
    pub borrowed: bool,
    pub pruning_map: Option<Vec<i32>>,
    pub indices: Vec<i64>,
    pub lengths: Vec<usize>,
    pub weights: Option<Vec<f32>>,
    pub mean: bool,
    pub padding_idx: Option<usize>,
    /// Offsets with the last one, without it, or lengths: 0 to 2.
    pub division: u8,
    /// Whether the indices, and the offsets, are i32.
    pub narrow: (bool, bool),
    /// f32, f16 or bf16: 0 to 2.
    pub output: u8,
    /// The bytes between rows of the table, and the values between rows of the output.
    pub gaps: (usize, usize),
}

const UNTOUCHED: f32 = 1234.0;

/// A number near 1, of any size, or now and then not finite.
fn number(rng: &mut impl Rng, style: u8) -> f32 {
    let near_one: f32 = rng.random_range(-1.0..1.0);
    match style {
        0 => near_one * 2.0_f32.powi(rng.random_range(-140..128)),
        1 if rng.random_bool(0.1) => {
            pick(rng, &[f32::NAN, f32::INFINITY, -f32::INFINITY, 0.0, f32::MAX])
        }
        2 => near_one.signum(),
        _ => near_one,
    }
}

impl BagCase {
    /// A case with a ragged shape. `choices` decides the options, and seeds the data.
    pub fn generate(choices: &mut impl Rng) -> Self {
        let bits = pick(choices, &[Bits::Eight, Bits::Four, Bits::Two]);
        // Each number of whole vectors up to 16 can have a loop of its own, and rows above 512
        // values have another check.
        let (most, unit) =
            pick(choices, &[(40_usize, 1), (150, 1), (272, 16), (272, 16), (600, 1)]);
        let dim = choices.random_range(1..=most).next_multiple_of(unit);
        let floats =
            pick(choices, &[RowFormat::f32(dim), RowFormat::f16(dim), RowFormat::bf16(dim)]);
        let format =
            pick(choices, &[RowFormat::fused(bits, dim), RowFormat::tbe(bits, dim), floats]);
        let sizes = [
            (8, 0..=1),
            (8, 0..=5),
            (8, 0..=13),
            (8, 0..=70),
            (150, 0..=2),
            (8, 1..=1),
            (150, 1..=1),
        ];
        let (most, lengths) = sizes[choices.random_range(0..sizes.len())].clone();
        let (rows, bags) = (choices.random_range(1..40), choices.random_range(0..most));
        let lengths = (0..bags).map(|_| choices.random_range(lengths.clone())).collect();
        Self::with_shape(choices, format, rows, lengths)
    }

    /// A case with `count` rows of this format, and bags of these lengths.
    pub fn with_shape(
        choices: &mut impl Rng,
        format: RowFormat,
        count: usize,
        lengths: Vec<usize>,
    ) -> Self {
        let (mut rng, style) = (seeded(choices.random()), choices.random_range(0..6));
        let mut rows = varied_bytes(choices, count * format.row_bytes());
        for row in rows.chunks_mut(format.row_bytes()) {
            if format.is_float() {
                let values = (0..format.dim).map(|_| number(&mut rng, style));
                row.copy_from_slice(&reference::float_row(format, values));
            } else {
                reference::set_params(
                    format,
                    row,
                    number(&mut rng, style),
                    number(&mut rng, style),
                );
            }
        }
        let pruning_map: Option<Vec<i32>> = choices
            .random_bool(0.2)
            .then(|| (0..2 * count).map(|_| rng.random_range(-2..count as i32).max(-1)).collect());
        let limit = pruning_map.as_ref().map_or(count, Vec::len);
        let lowest = -i64::from(format.layout == RowLayout::Tbe && choices.random_bool(0.5));
        let (len, style) = (lengths.iter().sum(), choices.random_range(0..6));
        Self {
            indices: (0..len).map(|_| rng.random_range(lowest..limit as i64)).collect(),
            weights: choices
                .random_bool(0.5)
                .then(|| (0..len).map(|_| number(&mut rng, style)).collect()),
            borrowed: choices.random_bool(0.4),
            mean: choices.random_bool(0.3),
            padding_idx: choices.random_bool(0.2).then(|| rng.random_range(0..limit)),
            division: choices.random_range(0..3),
            narrow: (choices.random(), choices.random()),
            output: pick(choices, &[0, 0, 0, 1, 2]),
            gaps: (pick(choices, &[0, 0, 1, 13]), pick(choices, &[0, 0, 1, 9])),
            format,
            rows,
            pruning_map,
            lengths,
        }
    }

    /// The table.
    pub fn build(&self, options: Options) -> Result<EmbeddingBag<'static>, Error> {
        let row = self.format.row_bytes();
        let bytes = strided(&self.rows, (self.rows.len() / row, row), row + self.gaps.0, 0xff);
        let builder = EmbeddingBag::builder(self.format).stride(row + self.gaps.0).options(options);
        let builder = self.pruning_map.as_ref().map_or(builder, |map| builder.pruning_map(map));
        if self.borrowed { builder.borrow(bytes) } else { builder.copy(&bytes) }
    }

    /// Makes the call, and returns the bits of the whole output buffer as f32 with its result.
    pub fn run(&self, table: &EmbeddingBag<'_>) -> (Vec<u32>, Result<Verdict, Error>) {
        let mut bounds: Vec<i64> = self.lengths.iter().map(|&length| length as i64).collect();
        if self.division < 2 {
            let ends = bounds.iter().scan(0, |end, length| {
                *end += length;
                Some(*end)
            });
            let count = bounds.len() + usize::from(self.division == 0);
            bounds = [0].into_iter().chain(ends).take(count).collect();
        }
        let narrow = |values: &[i64]| values.iter().map(|&value| value as i32).collect::<Vec<_>>();
        match self.narrow {
            (false, false) => self.run_on(table, &self.indices, &bounds),
            (false, true) => self.run_on(table, &self.indices, &narrow(&bounds)),
            (true, false) => self.run_on(table, &narrow(&self.indices), &bounds),
            (true, true) => self.run_on(table, &narrow(&self.indices), &narrow(&bounds)),
        }
    }

    fn run_on<I: Index, O: Index>(
        &self,
        table: &EmbeddingBag<'_>,
        indices: &[I],
        bounds: &[O],
    ) -> (Vec<u32>, Result<Verdict, Error>) {
        let bags = match self.division {
            0 => Bags::with_offsets(indices, bounds),
            1 => Bags::with_starts(indices, bounds),
            _ => Bags::with_lengths(indices, bounds),
        };
        let bags =
            self.weights.as_ref().map_or(bags, |weights| bags.weights(weights)).mean(self.mean);
        let bags = self.padding_idx.map_or(bags, |index| bags.padding_idx(index));
        match self.output {
            0 => self.run_into(table, bags, UNTOUCHED),
            1 => self.run_into(table, bags, f16::from_f32(UNTOUCHED)),
            _ => self.run_into(table, bags, bf16::from_f32(UNTOUCHED)),
        }
    }

    fn run_into<T: Float + Copy + Into<f32>>(
        &self,
        table: &EmbeddingBag<'_>,
        bags: Bags<'_>,
        filler: T,
    ) -> (Vec<u32>, Result<Verdict, Error>) {
        let (dim, stride) = (self.format.dim, self.format.dim + self.gaps.1);
        let mut out =
            vec![filler; self.lengths.len().checked_sub(1).map_or(0, |last| last * stride + dim)];
        let result = table.run(bags, Output::new(&mut out).stride(stride));
        (out.into_iter().map(|value| float_bits(value.into())).collect(), result)
    }

    /// The buffer that [`BagCase::run`] must return, from the reference.
    pub fn expected(&self) -> Vec<u32> {
        let (mut start, mut outputs, size) = (0, Vec::new(), self.format.row_bytes());
        for &length in &self.lengths {
            let padding = self.padding_idx.map(|index| index as i64);
            let counted: Vec<usize> =
                (start..start + length).filter(|&at| Some(self.indices[at]) != padding).collect();
            let rows = counted.iter().filter_map(|&at| {
                let index = usize::try_from(self.indices[at]).ok()?;
                let row = self
                    .pruning_map
                    .as_ref()
                    .map_or(Ok(index), |map| map[index].try_into())
                    .ok()?;
                Some((
                    self.weights.as_ref().map_or(1.0, |weights| weights[at]),
                    &self.rows[row * size..][..size],
                ))
            });
            let factor =
                if self.mean && !counted.is_empty() { 1.0 / counted.len() as f32 } else { 1.0 };
            outputs.extend(reference::pool(self.format, rows).into_iter().map(|sum| sum * factor));
            start += length;
        }
        let (shape, stride) =
            ((self.lengths.len(), self.format.dim), self.format.dim + self.gaps.1);
        let rounded = |value: f32| match self.output {
            0 => value,
            1 => f16::from_f32(value).into(),
            _ => bf16::from_f32(value).into(),
        };
        strided(&outputs, shape, stride, UNTOUCHED)
            .into_iter()
            .map(rounded)
            .map(float_bits)
            .collect()
    }

    /// Panics unless a table with these options gives `expected`, and raises no alarm. Only the
    /// paper's check may raise one.
    pub fn assert_gives(&self, expected: &[u32], options: Options) {
        let (out, result) = self.run(&self.build(options).expect("the case is valid"));
        let context = (self.format, &self.lengths, options);
        match result {
            Ok(Verdict::Clean | Verdict::Unchecked) => {}
            Err(Error::Fault(_)) if options.check == Check::Paper => {}
            other => panic!("{other:?} for {context:?}"),
        }
        assert!(out == expected, "wrong output for {context:?}");
    }
}
