//! The operators as their formulas state them, too simple to be wrong. Nothing here calls the code
//! that it is the reference for. Conversions of f16 are the `_const` ones, which never use the
//! CPU's instructions as the operators do.

use abft_ops::{RowFormat, RowLayout};
use half::{bf16, f16};

/// `a` `[m, k]` times the transpose of `b` `[n, k]`.
pub fn product<A, B>(a: &[A], b: &[B], (m, n, k): (usize, usize, usize)) -> Vec<i64>
where
    A: Copy + Into<i64>,
    B: Copy + Into<i64>,
{
    let dot = |i: usize, j: usize| {
        a[i * k..][..k].iter().zip(&b[j * k..][..k]).map(|(&a, &b)| a.into() * b.into()).sum()
    };
    (0..m * n).map(|at| dot(at / n, at % n)).collect()
}

/// What turns one column's integer product into an output.
#[derive(Clone, Copy, Debug)]
pub struct Column {
    /// The input's scale times the weights'.
    pub scale: f32,
    /// Whether the weights have a single scale.
    pub per_tensor: bool,
    /// A float bias, or 0. An integer one is already in the product.
    pub bias: f32,
    /// Whether a ReLU follows.
    pub relu: bool,
}

impl Column {
    /// The output as a code.
    pub fn to_u8(self, raw: i64, scale: f32, zero_point: i32) -> u8 {
        let bias =
            if self.per_tensor { self.bias * (1.0 / self.scale) } else { self.bias / self.scale };
        let steps = ((raw as f32 + bias) * (self.scale / scale)).round_ties_even();
        let floor = if self.relu { zero_point } else { 0 };
        (f64::from(steps) + f64::from(zero_point)).clamp(floor.into(), 255.0) as u8
    }

    /// The output as a real value.
    pub fn to_f32(self, raw: i64) -> f32 {
        let value = (raw as f32).mul_add(self.scale, self.bias);
        if self.relu && value <= 0.0 { 0.0 } else { value }
    }
}

/// The scale, the bias and the codes of a row.
pub fn decode(format: RowFormat, row: &[u8]) -> (f32, f32, Vec<u8>) {
    let bits = format.bits.get() as usize;
    let code_bytes = (format.dim * bits).div_ceil(8);
    let (codes, params) = match format.layout {
        RowLayout::Tbe => (&row[4..], row),
        _ => row.split_at(code_bytes),
    };
    let single = |at: usize| f32::from_le_bytes([0, 1, 2, 3].map(|i| params[at + i]));
    let half = |at: usize| f16::from_le_bytes([params[at], params[at + 1]]).to_f32_const();
    let singles = format.layout == RowLayout::Fused && bits == 8;
    let (scale, bias) = if singles { (single(0), single(4)) } else { (half(0), half(2)) };
    let code = |j: usize| codes[j * bits / 8] >> (j * bits % 8) & (u8::MAX >> (8 - bits));
    (scale, bias, (0..format.dim).map(code).collect())
}

/// The values of a row of floats.
pub fn floats(format: RowFormat, row: &[u8]) -> Vec<f32> {
    let value = |bytes: &[u8]| match (format.layout, bytes) {
        (RowLayout::Bfloat, &[a, b]) => bf16::from_le_bytes([a, b]).to_f32(),
        (_, &[a, b]) => f16::from_le_bytes([a, b]).to_f32_const(),
        _ => f32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]),
    };
    row.chunks(format.bits.get() as usize / 8).take(format.dim).map(value).collect()
}

/// The bytes of a row of floats, each rounded to its type.
pub fn float_row(format: RowFormat, values: impl Iterator<Item = f32>) -> Vec<u8> {
    let bits = |value: f32| match (format.layout, format.bits.get()) {
        (RowLayout::Bfloat, _) => bf16::from_f32(value).to_bits().into(),
        (_, 16) => f16::from_f32_const(value).to_bits().into(),
        _ => value.to_bits(),
    };
    let size = format.bits.get() as usize / 8;
    values.flat_map(|value| bits(value).to_le_bytes().into_iter().take(size)).collect()
}

/// The weighted sum of rows.
pub fn pool<'a>(format: RowFormat, rows: impl IntoIterator<Item = (f32, &'a [u8])>) -> Vec<f32> {
    let mut sums = vec![0.0_f32; format.dim];
    for (weight, row) in rows {
        if format.is_float() {
            for (sum, value) in sums.iter_mut().zip(floats(format, row)) {
                *sum = weight.mul_add(value, *sum);
            }
            continue;
        }
        let (scale, bias, codes) = decode(format, row);
        for (sum, code) in sums.iter_mut().zip(codes) {
            *sum = (weight * scale).mul_add(code.into(), *sum + weight * bias);
        }
    }
    sums
}

/// Overwrites the scale and the bias of a row, rounded to the type that it stores them in.
pub fn set_params(format: RowFormat, row: &mut [u8], scale: f32, bias: f32) {
    let params = &mut row[format.params()];
    if params.len() == 8 {
        params.copy_from_slice([scale, bias].map(f32::to_le_bytes).as_flattened());
    } else {
        params.copy_from_slice(
            [scale, bias].map(|x| f16::from_f32_const(x).to_le_bytes()).as_flattened(),
        );
    }
}
