//! A block of queries through all heads: scores, softmax, and the weighted sums.

use super::tile::multiply;
use super::transpose::Lanes;
use super::{Attention, Matrix, Vector, WIDEST, Zeros};
use crate::enter::enter;
use crate::simd::{DotOps, LANES, Simd};
use crate::steps::{Sink, math};

/// Runs all blocks of all requests.
pub(super) fn all<S: DotOps>(s: S, job: &Attention<'_>, mut sink: Sink<'_>, memory: &mut [Vector]) {
    let (end, mirror) = (job.lengths[0], if matches!(sink, Sink::Digest(_)) { 3 } else { 0 });
    let widest = if const { S::RESIDENT >= 16 } { WIDEST } else { 1 };
    for request in 0..job.requests {
        let (mut first, mut digest) = (0, 0_i32);
        while first < end {
            let left = (end - first).div_ceil(LANES);
            // Blocks of even width, since a narrow one has a load for each multiply-add.
            let (width, lanes) =
                (left.div_ceil(left.div_ceil(widest)), Lanes { first, end, mirror });
            let out = match &mut sink {
                Sink::Store { bytes, pitch, .. } => Some(&mut bytes[request * *pitch..]),
                Sink::Digest(_) => None,
            };
            macro_rules! widths {
                ($($w:literal)*) => {
                    match width {
                        $($w if const { S::RESIDENT >= 16 } => block::<S, $w>(s, job, (request, lanes), memory, out),)*
                        _ => block::<S, 1>(s, job, (request, lanes), memory, out),
                    }
                };
            }
            digest = digest.wrapping_add(widths!(2 3 4));
            first += width * LANES;
        }
        if let Sink::Digest(digests) = &mut sink {
            digests[request] = digest;
        }
    }
}

/// A mask of one head, as the softmax reads it.
#[derive(Clone, Copy)]
enum Mask<'a, const W: usize> {
    Absent,
    /// It is the same for all queries.
    Keys(Matrix<'a>),
    Panel(&'a [[Vector; W]]),
}

impl<const W: usize> Mask<'_, W> {
    #[inline(always)]
    fn at<S: Simd>(&self, s: S, key: usize) -> [S::F; W] {
        let mut all = [s.fsplat(0.0); W];
        match self {
            Self::Absent => {}
            Self::Keys(matrix) => all = [s.fsplat(matrix.values[key * matrix.column]); W],
            Self::Panel(panel) => {
                for w in 0..W {
                    all[w] = s.fload(&panel[key][w]);
                }
            }
        }
        all
    }
}

/// Stores the outputs of a block, or without `out` returns what they add to the request's digest.
fn block<S: DotOps, const W: usize>(
    s: S,
    job: &Attention<'_>,
    (request, lanes): (usize, Lanes),
    memory: &mut [Vector],
    out: Option<&mut [u8]>,
) -> i32 {
    let mut memory = memory.as_chunks_mut::<W>().0;
    let [queries, scores, bias, keep, outputs] =
        job.scratch_rows().map(|len| memory.split_off_mut(..len).expect("`run` has made room"));
    let mut panels = [bias, keep];
    for (at, sums) in outputs[..job.channels()].chunks_mut(job.width).enumerate() {
        let head = [at / job.heads[1], at % job.heads[1]];
        let ([q, k, v], mut masks) =
            (job.operands.map(|it| it.get(request, head)), [Mask::Absent; 2]);
        for ((mask, given), panel) in masks.iter_mut().zip(&job.masks).zip(&mut panels) {
            let Some(given) = given else { continue };
            if given.row > 0 && (at == 0 || given.heads != [0; 2]) {
                lanes.gather(s, given.get(request, head), panel);
            }
            *mask = if given.row > 0 {
                Mask::Panel(panel)
            } else {
                Mask::Keys(given.get(request, head))
            };
        }
        lanes.gather(s, q, queries);
        multiply(s, k, queries, scores);
        let factors = softmax(s, job, lanes, masks, scores);
        multiply(s, Matrix { row: v.column, column: v.row, ..v }, scores, sums);
        enter!(s, || for vectors in sums {
            for w in 0..W {
                let output = s.fmul(s.fload(&vectors[w]), s.fload(&factors[w]));
                vectors[w] = s.flanes(s.plain_nans(output));
            }
        });
    }
    lanes.scatter(s, (outputs, job.channels()), out)
}

/// Turns the products into the numerators of the softmax, and returns one over their sums.
fn softmax<S: Simd, const W: usize>(
    s: S,
    job: &Attention<'_>,
    lanes: Lanes,
    [bias, keep]: [Mask<'_, W>; 2],
    scores: &mut [[Vector; W]],
) -> [Vector; W] {
    enter!(s, move || {
        let (zero, one, scale) = (s.fsplat(0.0), s.fsplat(1.0), s.fsplat(job.scale));
        if !matches!(keep, Mask::Absent) {
            for (key, vectors) in scores.iter_mut().enumerate() {
                let keep = keep.at(s, key);
                for w in 0..W {
                    vectors[w] = s.flanes(s.if_less(zero, keep[w], s.fload(&vectors[w]), zero));
                }
            }
        }
        let mut places = [[0.0; LANES]; W];
        for lane in 0..if job.causal { W * LANES } else { 0 } {
            places[lane / LANES][lane % LANES] = lanes.query(lane / LANES, lane % LANES) as f32;
        }
        // From a finite maximum, logits of −∞ get 0 and not NaN. A NaN spoils the sum in any case.
        let mut most = [s.fsplat(f32::MIN); W];
        for (key, vectors) in scores.iter_mut().enumerate() {
            let bias = bias.at(s, key);
            for w in 0..W {
                let mut logit = s.fma(s.fload(&vectors[w]), scale, bias[w]);
                if job.causal {
                    let (own, hidden) = (s.fload(&places[w]), s.fsplat(f32::NEG_INFINITY));
                    logit = s.if_less(own, s.fsplat(key as f32), hidden, logit);
                }
                (most[w], vectors[w]) = (s.fmax(logit, most[w]), s.flanes(logit));
            }
        }
        let mut sums = [zero; W];
        for vectors in scores.iter_mut() {
            for w in 0..W {
                let power = math::softmax_exp(s, s.fsub(s.fload(&vectors[w]), most[w]));
                (sums[w], vectors[w]) = (s.fadd(sums[w], power), s.flanes(power));
            }
        }
        let mut factors = [[0.0; LANES]; W];
        for w in 0..W {
            // A sum is 0, NaN, or at least 1.
            let factor = s.fdiv(one, sums[w]);
            factors[w] = s.flanes(match job.zeros {
                Zeros::Never => factor,
                Zeros::IfMasked => s.if_less(sums[w], one, one, factor),
                Zeros::IfNan => s.if_less(zero, sums[w], factor, one),
            });
            if job.zeros == Zeros::IfNan && !s.is_zero(s.bits(s.if_less(zero, sums[w], zero, one)))
            {
                for vectors in scores.iter_mut() {
                    vectors[w] = s.flanes(s.if_less(zero, sums[w], s.fload(&vectors[w]), zero));
                }
            }
        }
        factors
    })
}
