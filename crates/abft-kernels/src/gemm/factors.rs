//! The formula that turns the accumulators of a [`Chained`](super::Chained) layer into outputs, and
//! its per-column factors. It gives the bits of [`Destination`](super::Destination).
//!
//! The factors of a panel lie together, one vector of each: the offset, the multiplier and the
//! addend, and for a *general* layer the column sums and the weights' zero points. All panels
//! follow a second time, mirrored, for the second computation.

use crate::simd::{DotOps, LANES};
use crate::steps::Coding;
use crate::steps::math::{activate, relu_floor};
use bytemuck::{Pod, Zeroable};

type Vector = [i32; LANES];

/// What becomes of `raw`, the accumulator plus its offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// The float `fma(raw, multiplier, addend)`.
    Floats,
    /// The code of that float, as a quantizer would give it.
    Quantize,
    /// The code `rne((raw + addend)·multiplier) + zero point`.
    Requantize,
}

/// The factors of one output.
#[derive(Clone, Copy, Debug, Default)]
pub struct Column {
    /// An i32 bias, less a static input's zero point times `sum`.
    pub offset: i32,
    /// See [`Finish`]. A dynamic layer multiplies it by the scale of each row.
    pub multiplier: f32,
    /// See [`Finish`].
    pub addend: f32,
    /// `Σ (b − zero_point)` over its weights.
    pub sum: i32,
    /// That of its weights.
    pub zero_point: i32,
}

/// The part of a layer's formula that is the same for all columns.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Epilogue {
    finish: u8,
    relu: u8,
    dynamic: u8,
    zero_points: u8,
    /// That of the outputs, if they are codes.
    coding: Coding,
}

impl Epilogue {
    /// For a static layer whose weights have no zero points, without ReLU.
    #[must_use]
    pub fn new(finish: Finish, coding: Coding) -> Self {
        Self { finish: finish as u8, coding, ..Self::zeroed() }
    }

    /// Whether negative outputs become 0.
    #[must_use]
    pub fn relu(self, relu: bool) -> Self {
        Self { relu: relu.into(), ..self }
    }

    /// Whether each row of the input has its own scale and zero point.
    #[must_use]
    pub fn dynamic(self, dynamic: bool) -> Self {
        Self { dynamic: dynamic.into(), ..self }
    }

    /// Whether any column has a zero point other than 0.
    #[must_use]
    pub fn zero_points(self, zero_points: bool) -> Self {
        Self { zero_points: zero_points.into(), ..self }
    }

    #[inline(always)]
    pub(super) fn finish(&self) -> Finish {
        [Finish::Floats, Finish::Quantize, Finish::Requantize][usize::from(self.finish.min(2))]
    }

    #[inline(always)]
    pub(super) fn has_zero_points(&self) -> bool {
        self.zero_points != 0
    }

    #[inline(always)]
    pub(super) fn is_general(&self) -> bool {
        self.dynamic | self.zero_points != 0
    }

    /// The bytes of the factors of `n` columns.
    #[must_use]
    pub fn factor_bytes(&self, n: usize) -> usize {
        2 * n.div_ceil(LANES) * vectors(self.is_general()) * size_of::<Vector>()
    }

    /// Fills zeroed `factors` for `n` columns. Each copy asks for every `column` anew.
    ///
    /// # Panics
    /// If `factors` is too short, or not aligned.
    pub fn encode(&self, n: usize, column: impl Fn(usize) -> Column, factors: &mut [u8]) {
        let each = vectors(self.is_general());
        let all: &mut [Vector] = bytemuck::cast_slice_mut(factors);
        for (copy, mirror) in all.chunks_mut(each * n.div_ceil(LANES)).zip([0, 3]) {
            for j in 0..n {
                let Column { offset, multiplier, addend, sum, zero_point } = column(j);
                let [multiplier, addend] = [multiplier, addend].map(|x| x.to_bits().cast_signed());
                let panel = &mut copy[j / LANES * each..][..each];
                for (vector, x) in
                    panel.iter_mut().zip([offset, multiplier, addend, sum, zero_point])
                {
                    vector[(j % LANES) ^ mirror] = x;
                }
            }
        }
    }
}

/// The vectors of factors that a panel has.
#[inline(always)]
fn vectors(general: bool) -> usize {
    if general { 5 } else { 3 }
}

/// The first or the `second` copy of the factors.
#[inline(always)]
pub(super) fn copy(factors: &[u8], second: bool) -> &[Vector] {
    let all: &[Vector] = bytemuck::cast_slice(factors);
    if second { &all[all.len() / 2..] } else { &all[..all.len() / 2] }
}

/// An [`Epilogue`] as vectors, for the first computation or the second. Once inlined, `finish` and
/// `general` are constants.
pub(super) struct Terms<S: DotOps, const SECOND: bool> {
    s: S,
    pub(super) finish: Finish,
    pub(super) general: bool,
    zero_points: bool,
    floor: S::I,
    inverse: S::F,
    /// The steps from 0 to the highest code, the code of 0, and the lowest code in every byte.
    ceiling: S::F,
    zero_point: i16,
    lowest: S::I,
}

/// The offset and the multiplier of a panel, for rows of one scale and zero point.
#[derive(Clone, Copy)]
pub(super) struct Scaled<S: DotOps> {
    offset: S::I,
    multiplier: S::F,
}

impl<S: DotOps, const SECOND: bool> Terms<S, SECOND> {
    #[inline(always)]
    pub(super) fn new(s: S, epilogue: &Epilogue, finish: Finish, general: bool) -> Self {
        let (Coding { scale, zero_point, limits: [low, high], .. }, relu) =
            (epilogue.coding, epilogue.relu != 0);
        // Mirroring a scalar keeps the compiler from dividing in the first lane alone.
        let scale = if SECOND { s.fmirror(s.fsplat(scale)) } else { s.fsplat(scale) };
        Self {
            s,
            finish,
            general,
            zero_points: epilogue.has_zero_points(),
            floor: relu_floor(s, relu),
            inverse: s.fdiv(s.fsplat(1.0), scale),
            ceiling: s.fsplat(high.wrapping_sub(zero_point) as f32),
            zero_point: zero_point as i16,
            lowest: s.load_bytes(&[if relu { zero_point } else { low } as u8; 64]),
        }
    }

    /// The factors of `PANELS` panels from `first` on.
    #[inline(always)]
    pub(super) fn panels<'a, const PANELS: usize>(
        &self,
        factors: &'a [Vector],
        first: usize,
    ) -> [&'a [Vector]; PANELS] {
        let each = vectors(self.general);
        let (own, mut panels) = (&factors[first * each..][..PANELS * each], [factors; PANELS]);
        for v in 0..PANELS {
            panels[v] = &own[v * each..][..each];
        }
        panels
    }

    /// `quant` is the scale and the zero point of some rows, if the layer is dynamic.
    #[inline(always)]
    pub(super) fn scaled(&self, factors: &[Vector], quant: Option<(f32, i32)>) -> Scaled<S> {
        let s = self.s;
        let (mut offset, mut multiplier) = (s.load(&factors[0]), s.floats(s.load(&factors[1])));
        if let Some((scale, zero_point)) = quant {
            offset = s.sub(offset, s.mul(s.splat(zero_point), s.load(&factors[3])));
            multiplier = s.fmul(s.fsplat(scale), multiplier);
        }
        Scaled { offset, multiplier }
    }

    /// The bits of a panel's floats, or the steps from 0 to its codes. Only a general layer needs to be
    /// given what is `scaled`, and the sum of the row's codes.
    #[inline(always)]
    pub(super) fn apply(
        &self,
        accumulators: S::I,
        factors: &[Vector],
        (scaled, sum): (Scaled<S>, i32),
    ) -> S::I {
        let s = self.s;
        let Scaled { offset, multiplier } =
            if self.general { scaled } else { self.scaled(factors, None) };
        let (mut raw, addend) = (s.add(accumulators, offset), s.floats(s.load(&factors[2])));
        if self.general && self.zero_points {
            raw = s.sub(raw, s.mul(s.splat(sum), s.load(&factors[4])));
        }
        let raw = s.to_f32(raw);
        let steps = match self.finish {
            // Only the scale of a row can be NaN.
            Finish::Floats if self.general => {
                return activate(s, s.fma(raw, multiplier, addend), self.floor);
            }
            Finish::Floats => return s.max(s.bits(s.fma(raw, multiplier, addend)), self.floor),
            Finish::Quantize => s.fmul(s.fma(raw, multiplier, addend), self.inverse),
            Finish::Requantize => s.fmul(s.fadd(raw, addend), multiplier),
        };
        s.round(s.fmin(steps, self.ceiling))
    }

    /// The codes of four panels, in the order of their columns.
    #[inline(always)]
    pub(super) fn pack(&self, steps: [S::I; 4]) -> S::I {
        let codes = self.s.max_bytes(self.s.to_bytes(steps, self.zero_point), self.lowest);
        if SECOND { self.s.mirror_bytes(codes) } else { codes }
    }
}
