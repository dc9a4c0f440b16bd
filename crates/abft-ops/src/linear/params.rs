//! A layer's scales, zero points, bias and column sums, under checksums of their own.

use super::survey::Survey;
use crate::Error;
use crate::error::collected;
use crate::matrix::one_each;
use abft_core::gemm::key;
use abft_kernels::gemm::{self, PerColumn, Requantize};
use abft_kernels::{Buffer, Kernels};
use bytemuck::{Pod, Zeroable};
use std::fmt::Arguments;

/// A parameter as the caller gives it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Values<'a, T> {
    One(T),
    Each(&'a [T]),
}

impl<'a, T: Pod> Values<'a, T> {
    pub(super) fn validate(
        self,
        name: &str,
        n: usize,
        check: impl Fn(Arguments<'_>, T) -> Result<(), Error>,
    ) -> Result<(), Error> {
        match self {
            Self::One(value) => check(format_args!("the {}", name.trim_end_matches('s')), value),
            Self::Each(values) => {
                one_each(name, values.len(), n, "outputs")?;
                let mut values = values.iter().enumerate();
                values.try_for_each(|(j, &value)| check(format_args!("{name}[{j}]"), value))
            }
        }
    }

    pub(crate) fn at(self, j: usize) -> T {
        match self {
            Self::One(value) => value,
            Self::Each(values) => values[j],
        }
    }

    /// The one value or zero, and the values for each column or none.
    fn split(self) -> (T, &'a [T]) {
        match self {
            Self::One(value) => (value, &[]),
            Self::Each(values) => (T::zeroed(), values),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bias<'a> {
    None,
    I32(&'a [i32]),
    F32(&'a [f32]),
}

/// The arrays with one 32-bit value for each output. Those that a layer does not need are empty.
#[derive(Clone, Copy)]
pub(crate) enum Array {
    ColumnSums,
    ZeroPoints,
    Scales,
    Bias,
}

const RELU: u32 = 1;
const FLOAT_BIAS: u32 = 2;
/// An i32 bias that could overflow when added to a product.
const LARGE_BIAS: u32 = 4;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Scalars {
    scale: f32,
    zero_point: i32,
    flags: u32,
    /// The CRC-32C of the weights as `[k, n]` i8, which confirms a repair.
    pub(super) weights_crc: u32,
    pub(super) min_scale: f32,
    pub(super) max_scale: f32,
    pub(super) max_float_bias: f32,
    /// n and k, folded into one word.
    shape: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Header {
    pub(super) scalars: Scalars,
    scalars_checksum: i64,
    array_checksums: [i64; 4],
}

#[derive(Debug)]
pub(crate) struct Params {
    pub(crate) header: Header,
    pub(crate) arrays: [Buffer; 4],
}

impl Scalars {
    /// Their [`abft_core::gemm::keyed_sum`], with the keys known at compile time. It is inverted,
    /// or zeroed memory would pass.
    #[inline]
    fn checksum(self) -> i64 {
        const KEYS: [i32; 8] = [key(0), key(1), key(2), key(3), key(4), key(5), key(6), key(7)];
        let words: [i32; 8] = bytemuck::cast(self);
        !words.iter().zip(KEYS).map(|(&word, key)| i64::from(word) * i64::from(key)).sum::<i64>()
    }
}

#[inline]
fn folded((n, k): (usize, usize)) -> u32 {
    let both = (n as u64).rotate_left(13) ^ k as u64;
    (both ^ both >> 32) as u32
}

fn padded<T: Pod>(values: &[T]) -> Result<Buffer, Error> {
    let bytes: &[u8] = bytemuck::cast_slice(values);
    let mut buffer = Buffer::zeroed(bytes.len().next_multiple_of(64))?;
    buffer[..bytes.len()].copy_from_slice(bytes);
    Ok(buffer)
}

impl Params {
    /// The parameters for surveyed weights. The zero points refer to them as i8.
    pub(super) fn new(
        survey: &Survey,
        (scales, zero_points): (Values<'_, f32>, Values<'_, i32>),
        bias: Bias<'_>,
        relu: bool,
    ) -> Result<Self, Error> {
        let (n, k) = (survey.column_sums.len(), survey.k as i32);
        let sums = collected((0..n).map(|j| survey.column_sums[j] - k * zero_points.at(j)))?;
        let ((scale, each_scale), (zero_point, each_zero)) = (scales.split(), zero_points.split());
        let mut scalars = Scalars {
            scale,
            zero_point,
            flags: if relu { RELU } else { 0 },
            weights_crc: survey.crc,
            min_scale: (0..n).map(|j| scales.at(j)).fold(f32::MAX, f32::min),
            max_scale: (0..n).map(|j| scales.at(j)).fold(0.0, f32::max),
            shape: folded((n, survey.k)),
            ..Scalars::zeroed()
        };
        let bias: &[i32] = match bias {
            Bias::None => &[],
            Bias::F32(bias) => {
                scalars.flags |= FLOAT_BIAS;
                scalars.max_float_bias = bias.iter().fold(0.0, |max, b| b.abs().max(max));
                bytemuck::cast_slice(bias)
            }
            Bias::I32(bias) => {
                let room = (i32::MAX - k.saturating_mul(255 * 255)).cast_unsigned();
                scalars.flags |=
                    if bias.iter().any(|b| b.unsigned_abs() > room) { LARGE_BIAS } else { 0 };
                bias
            }
        };
        // Taken from the sources, by the portable code, so that a bad copy shows later. They are
        // inverted, or a zeroed array would pass beside a zeroed checksum.
        let sources = [&sums, each_zero, bytemuck::cast_slice(each_scale), bias];
        let array_checksums = sources.map(|source| !abft_core::gemm::keyed_sum(source));
        let [a, b, c, d] = sources.map(padded);
        let header = Header { scalars, scalars_checksum: scalars.checksum(), array_checksums };
        Ok(Self { header, arrays: [a?, b?, c?, d?] })
    }

    #[inline]
    fn panels<T: Pod>(&self, array: Array) -> &[[T; 16]] {
        bytemuck::cast_slice(&self.arrays[array as usize])
    }

    #[inline]
    fn per_column<T: Pod>(&self, array: Array, same: T) -> PerColumn<'_, T> {
        match self.panels(array) {
            [] => PerColumn::Same(same),
            each => PerColumn::Each(each),
        }
    }

    /// The parameters as the kernels take them.
    #[inline(always)]
    pub(crate) fn requantize(&self) -> Requantize<'_> {
        let Scalars { scale, zero_point, flags, .. } = self.header.scalars;
        let mut q = Requantize::default();
        q.scales = self.per_column(Array::Scales, scale);
        q.zero_points = self.per_column(Array::ZeroPoints, zero_point);
        q.column_sums = self.panels(Array::ColumnSums);
        q.bias = match self.panels(Array::Bias) {
            [] => gemm::Bias::None,
            _ if flags & FLOAT_BIAS != 0 => gemm::Bias::F32(self.panels(Array::Bias)),
            bias if flags & LARGE_BIAS != 0 => gemm::Bias::LargeI32(bias),
            bias => gemm::Bias::I32(bias),
        };
        q.relu = flags & RELU != 0;
        q
    }

    /// The scales, zero points, bias and ReLU of a layer with `n` outputs, as a builder takes them.
    pub(crate) fn parts(&self, n: usize) -> (Values<'_, f32>, Values<'_, i32>, Bias<'_>, bool) {
        fn values<T: Copy>(parameter: PerColumn<'_, T>, same: T, n: usize) -> Values<'_, T> {
            match parameter {
                PerColumn::Each(each) => Values::Each(&each.as_flattened()[..n]),
                _ => Values::One(same),
            }
        }
        let (q, scalars) = (self.requantize(), self.header.scalars);
        let bias = match q.bias {
            gemm::Bias::F32(bias) => Bias::F32(&bias.as_flattened()[..n]),
            gemm::Bias::I32(bias) | gemm::Bias::LargeI32(bias) => {
                Bias::I32(&bias.as_flattened()[..n])
            }
            gemm::Bias::None => Bias::None,
            other => unreachable!("`requantize` gives no {other:?}"),
        };
        // A layer with no outputs has no scale, and any will do.
        let scales = values(q.scales, if n == 0 { 1.0 } else { scalars.scale }, n);
        (scales, values(q.zero_points, scalars.zero_point, n), bias, q.relu)
    }

    #[inline]
    pub(super) fn scalars_are_intact(&self) -> bool {
        self.header.scalars.checksum() == self.header.scalars_checksum
    }

    /// Whether the layer was built with this n and k.
    #[inline]
    pub(super) fn has_shape(&self, shape: (usize, usize)) -> bool {
        self.header.scalars.shape == folded(shape)
    }

    #[inline(always)]
    pub(super) fn is_intact(&self, kernels: Kernels, array: Array) -> bool {
        let sum = match self.panels(array) {
            [] => 0,
            panels => kernels.keyed_sum(panels),
        };
        !sum == self.header.array_checksums[array as usize]
    }

    /// Whether all is intact that cannot be derived from the weights.
    pub(super) fn sources_are_intact(&self, kernels: Kernels) -> bool {
        let arrays = [Array::ZeroPoints, Array::Scales, Array::Bias];
        self.scalars_are_intact() && arrays.into_iter().all(|array| self.is_intact(kernels, array))
    }
}
