//! Layer and RMS normalization, which are computed twice.
//!
//! A sum gives term i to lane `i % 16`, and then joins the lanes in halves. Those are the same in a
//! mirrored vector, so both computations and all backends give the same bits.

use super::Sink;
use crate::backend::dispatch_base;
use crate::digest;
use crate::enter::enter;
use crate::kernels::Kernels;
use crate::simd::{DotOps, LANES, Simd};

/// `(x − mean)·(1 / √(variance + epsilon))·weight + bias` for the rows of some requests.
#[derive(Clone, Copy, Debug)]
pub struct Norm<'a> {
    /// The number of requests.
    pub requests: usize,
    /// The rows of a request, and the values from one row of x to the next.
    pub rows: (usize, usize),
    /// The values in a row.
    pub width: usize,
    /// x, the weight and the bias, each with the values from one request to the next. The last two
    /// have one row, or are empty.
    pub operands: [(&'a [f32], usize); 3],
    /// Whether the mean is subtracted. Otherwise it is taken as 0.
    pub centres: bool,
    /// What is added to the variance.
    pub epsilon: f32,
}

impl Norm<'_> {
    /// Computes the outputs into `sink`, as one row for each request.
    ///
    /// # Panics
    /// If an operand or the sink is too short.
    pub fn run(&self, kernels: Kernels, sink: Sink<'_>) {
        // The loops slice four rows at once, and then trust that the end of that slice has not wrapped.
        assert!(self.rows.1.max(self.width) <= usize::MAX / 32, "a row is longer than memory");
        dispatch_base!(kernels, s => match sink {
            Sink::Store { .. } => pass::<_, false>(s, self, sink),
            Sink::Digest(_) => pass::<_, true>(s, self, sink),
        });
    }
}

fn pass<S: DotOps, const SECOND: bool>(s: S, norm: &Norm<'_>, mut sink: Sink<'_>) {
    enter!(s, move || {
        let (pass, (rows, stride)) = (Pass::<S, SECOND> { s, norm }, norm.rows);
        for request in 0..norm.requests {
            let [x, weight, bias] = norm.operands.map(|(values, pitch)| &values[request * pitch..]);
            let out = match &mut sink {
                Sink::Store { bytes, pitch, .. } => &mut bytes[request * *pitch..],
                Sink::Digest(_) => &mut [],
            };
            // Four rows share one vector for their divisions and their root, which are slow.
            let (mut sum, mut row) = (s.splat(0), 0);
            while const { S::RESIDENT > 0 } && row + 4 <= rows {
                sum = pass.rows::<4>([&x[row * stride..], weight, bias], row, out, sum);
                row += 4;
            }
            for row in row..rows {
                sum = pass.rows::<1>([&x[row * stride..], weight, bias], row, out, sum);
            }
            if let Sink::Digest(digests) = &mut sink {
                digests[request] = digest::total(s, sum);
            }
        }
    });
}

/// One of the two computations.
struct Pass<'a, S, const SECOND: bool> {
    s: S,
    norm: &'a Norm<'a>,
}

impl<S: DotOps, const SECOND: bool> Pass<'_, S, SECOND> {
    /// Puts a vector into the order of lanes that this pass computes in, or back.
    #[inline(always)]
    fn own(&self, a: S::F) -> S::F {
        if SECOND { self.s.fmirror(a) } else { a }
    }

    /// `len` values from `at` on, and zeros after them.
    ///
    /// # Safety
    /// `values` must have them.
    #[inline(always)]
    unsafe fn load(&self, values: &[f32], at: usize, len: usize) -> S::F {
        // SAFETY: `values` has `len` from `at` on.
        let values = unsafe { values.get_unchecked(at..at + len) };
        self.own(match values.first_chunk() {
            Some(whole) if len == LANES => self.s.fload(whole),
            _ => self.s.padded_floats(values),
        })
    }

    /// Joins the halves of two vectors that are `distance` apart. Those of `a` end in the lanes whose
    /// number lacks that bit, and those of `b` in the others.
    #[inline(always)]
    fn join(&self, a: S::F, b: S::F, distance: usize) -> S::F {
        let (s, mut bits) = (self.s, [0.0; LANES]);
        for lane in 0..LANES {
            bits[lane] = (lane & distance) as f32;
        }
        let (zero, bits) = (s.fsplat(0.0), s.fload(&bits));
        s.fadd(s.if_less(zero, bits, b, a), s.exchange(s.if_less(zero, bits, a, b), distance))
    }

    /// The mean of each row, from sums that are spread over the lanes. That of row r is in lanes `4r..`.
    #[inline(always)]
    fn means<const R: usize>(&self, sums: [S::F; R]) -> S::F {
        let s = self.s;
        let pairs = [self.join(sums[0], sums[2 % R], 8), self.join(sums[1 % R], sums[3 % R], 8)];
        let mut all = self.join(pairs[0], pairs[1], 4);
        for distance in [2, 1] {
            all = s.fadd(all, s.exchange(all, distance));
        }
        s.fdiv(all, s.fsplat(self.norm.width as f32))
    }

    /// A vector for each row, from a lane that the other pass does not take.
    #[inline(always)]
    fn spread<const R: usize>(&self, joined: S::F) -> [S::F; R] {
        let (lanes, mut each) = (self.s.flanes(joined), [joined; R]);
        for r in 0..R {
            each[r] = self.s.fsplat(lanes[4 * r + if SECOND { 3 } else { 0 }]);
        }
        each
    }

    /// Computes `R` rows from `first` on. It stores them in `out`, or adds them to the digest `sum`.
    #[inline(always)]
    fn rows<const R: usize>(
        &self,
        [x, weight, bias]: [&[f32]; 3],
        first: usize,
        out: &mut [u8],
        mut sum: S::I,
    ) -> S::I {
        let (s, &Norm { width, rows: (_, stride), .. }) = (self.s, self.norm);
        let x = &x[..(R - 1) * stride + width];
        let [weight, bias] = [weight, bias].map(|it| (!it.is_empty()).then(|| &it[..width]));
        let out = if SECOND { out } else { &mut out[4 * first * width..][..4 * R * width] };
        macro_rules! load {
            ($values:expr, $row:expr, $column:expr, $len:expr) => {
                // SAFETY: x was sliced to the end of R rows, and the others to one. `columns!` stays
                // within the width.
                unsafe { self.load($values, $row * stride + $column, $len) }
            };
        }
        macro_rules! columns {
            (|$column:ident, $len:ident| $body:expr) => {
                for at in 0..width / LANES {
                    let ($column, $len) = (at * LANES, LANES);
                    $body
                }
                if !width.is_multiple_of(LANES) {
                    let ($column, $len) = (width / LANES * LANES, width % LANES);
                    $body
                }
            };
        }
        let [mut means, mut factors] = [[s.fsplat(0.0); R]; 2];
        if self.norm.centres {
            columns!(|column, len| for r in 0..R {
                means[r] = s.fadd(means[r], load!(x, r, column, len));
            });
            means = self.spread(self.means(means));
        }
        columns!(|column, len| for r in 0..R {
            let mut centred = s.fsub(load!(x, r, column, len), means[r]);
            if len < LANES {
                let used = s.bits(self.own(s.floats(s.first_lanes(len))));
                centred = s.floats(s.and(s.bits(centred), used));
            }
            factors[r] = s.fma(centred, centred, factors[r]);
        });
        let variances = s.fadd(self.means(factors), s.fsplat(self.norm.epsilon));
        factors = self.spread(s.fdiv(s.fsplat(1.0), s.fsqrt(variances)));
        columns!(|column, len| {
            let mut affine = [s.fsplat(1.0), s.fsplat(-0.0)];
            for (to, given) in affine.iter_mut().zip([weight, bias]) {
                if let Some(row) = given {
                    *to = load!(row, 0, column, len);
                }
            }
            for r in 0..R {
                let centred = s.fsub(load!(x, r, column, len), means[r]);
                let y = s.fma(s.fmul(centred, factors[r]), affine[0], affine[1]);
                let (bits, at) = (s.bits(self.own(s.plain_nans(y))), 4 * (r * width + column));
                if SECOND {
                    let used = if len < LANES { s.and(bits, s.first_lanes(len)) } else { bits };
                    sum = digest::add(s, sum, 4 * first * width + at, used);
                    continue;
                }
                // SAFETY: `out` was sliced to R rows, and these values are within row r.
                let to = unsafe { out.get_unchecked_mut(at..at + 4 * len) };
                if len < LANES {
                    s.store_prefix(to, bits)
                } else {
                    to.copy_from_slice(&s.bytes(bits))
                }
            }
        });
        sum
    }
}
