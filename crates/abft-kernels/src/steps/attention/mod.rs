//! Scaled dot-product attention, which is computed twice.
//!
//! Each query has a lane of its own, and keys and values are broadcast. So the softmax needs no sum
//! across lanes, a narrow head wastes none, and every backend gives the same bits:
//!
//! ```text
//! s[j] = Σ q[p]·k[j][p]               with FMA, in order, from +0; and 0 where `keep` is not positive
//! t[j] = fma(s[j], scale, bias[j])    and −∞ for a later key, if it is causal
//! e[j] = exp(t[j] − max t)
//! y[c] = (Σ e[j]·v[j][c]) · (1 / Σ e[j])
//! ```
//!
//! The second computation gives each query another lane, and keeps only the digest. It shares no
//! tolerance with the first, so huge logits and infinite masks raise no false alarm. The scores exist
//! only for one head and for up to 64 queries at a time.

mod block;
mod tile;
mod transpose;

use super::Sink;
use crate::backend::dispatch_base;
use crate::error::Error;
use crate::kernels::Kernels;
use crate::scratch::{Line, reserve, scratch, with_local};
use crate::simd::{LANES, Simd};
use std::cell::Cell;

type Vector = [f32; LANES];

/// The most vectors of queries in a block.
const WIDEST: usize = 4;

thread_local! {
    #[expect(clippy::box_collection, reason = "`with_local` lends out a box")]
    static SCRATCH: Cell<Option<Box<Vec<Line>>>> = const { Cell::new(None) };
}

/// A matrix for each head of each request. All distances are in values, and 0 where it is broadcast.
#[derive(Clone, Copy, Debug, Default)]
pub struct Matrices<'a> {
    /// From the first value of the first request on.
    pub values: &'a [f32],
    /// From one request to the next.
    pub pitch: usize,
    /// The strides of the two axes of heads.
    pub heads: [usize; 2],
    /// From one row to the next.
    pub row: usize,
    /// From one column to the next.
    pub column: usize,
}

/// Which queries attend to nothing, and so give zeros. Any other whose softmax is NaN gives NaN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeros {
    /// None do.
    Never,
    /// Those whose logits are all −∞.
    IfMasked,
    /// Those whose softmax is NaN, for whatever reason.
    IfNan,
}

impl Zeros {
    /// Each at the place of its number.
    pub const ALL: [Self; 3] = [Self::Never, Self::IfMasked, Self::IfNan];
}

/// Attention on some requests. The outputs of a request are `[queries, heads.., width]`.
#[derive(Clone, Copy, Debug)]
pub struct Attention<'a> {
    /// The number of requests.
    pub requests: usize,
    /// The sizes of the two axes of heads.
    pub heads: [usize; 2],
    /// The number of queries, and that of keys.
    pub lengths: [usize; 2],
    /// The values in a query or a key.
    pub depth: usize,
    /// Those in a row of v.
    pub width: usize,
    /// q, k and v, each with a row for each token.
    pub operands: [Matrices<'a>; 3],
    /// `bias` and `keep`, each with a row for each query and a column for each key.
    pub masks: [Option<Matrices<'a>>; 2],
    /// What the products are multiplied by.
    pub scale: f32,
    /// Whether query i sees only the keys up to i.
    pub causal: bool,
    /// See [`Zeros`].
    pub zeros: Zeros,
}

impl Attention<'_> {
    /// Computes the outputs into `sink`, as one row for each request.
    ///
    /// # Errors
    /// If memory is short.
    ///
    /// # Panics
    /// If an operand or the sink is too short.
    pub fn run(&self, kernels: Kernels, sink: Sink<'_>) -> Result<(), Error> {
        // The loops slice a whole matrix, and then trust that the end of that slice has not wrapped.
        let side = self.lengths[0].max(self.lengths[1]).max(self.depth).max(self.width);
        let fits = |it: &Matrices<'_>| side.checked_mul(it.row.saturating_add(it.column)).is_some();
        let mut all = self.operands.iter().chain(self.masks.iter().flatten());
        assert!(all.all(fits), "a matrix is larger than memory");
        let len = self.scratch_rows().iter().sum::<usize>() * WIDEST;
        with_local(&SCRATCH, |lines| {
            reserve(lines, len)?;
            let memory = scratch::<Vector>(lines, len);
            dispatch_base!(kernels, s => block::all(s, self, sink, memory));
            Ok(())
        })
    }

    /// The outputs of one query.
    fn channels(&self) -> usize {
        self.heads[0] * self.heads[1] * self.width
    }

    /// What a block keeps for each of its queries: q, the scores, the two masks, and the outputs.
    fn scratch_rows(&self) -> [usize; 5] {
        let keys = self.lengths[1];
        let [bias, keep] = self.masks.map(|it| it.map_or(0, |it| keys * usize::from(it.row > 0)));
        [self.depth, keys, bias, keep, self.channels().next_multiple_of(LANES)]
    }
}

/// One matrix.
#[derive(Clone, Copy)]
struct Matrix<'a> {
    values: &'a [f32],
    row: usize,
    column: usize,
}

impl<'a> Matrices<'a> {
    #[inline(always)]
    fn get(&self, request: usize, [outer, inner]: [usize; 2]) -> Matrix<'a> {
        let start = request * self.pitch + outer * self.heads[0] + inner * self.heads[1];
        Matrix { values: &self.values[start..], row: self.row, column: self.column }
    }
}
