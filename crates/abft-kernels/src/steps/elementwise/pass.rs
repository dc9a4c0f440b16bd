//! One computation of a chain: the loop over its outputs, and the instructions.

use super::{Elementwise, Function, Instruction, MAX_OPERANDS, SAME, SCALAR};
use crate::digest;
use crate::enter::enter;
use crate::simd::{DotOps, LANES};
use crate::steps::map::strided;
use crate::steps::{Sink, math};

pub(super) fn pass<S: DotOps, const SECOND: bool>(s: S, chain: &Elementwise<'_>, sink: Sink<'_>) {
    enter!(s, move || Pass::<S, SECOND> { s, chain }.run(sink));
}

/// One of the two computations.
struct Pass<'a, S, const SECOND: bool> {
    s: S,
    chain: &'a Elementwise<'a>,
}

/// The bytes of each operand, from the start of a matrix on: the rows along the last outer axis.
type Rows<'a> = [&'a [u8]; MAX_OPERANDS];

/// Where the vectors of a block are in their matrix.
#[derive(Clone, Copy)]
struct Block {
    row: usize,
    column: usize,
    /// The values in each.
    len: usize,
    /// Whether each is in the row after the one before. Otherwise it is further along the same.
    down: bool,
}

impl<S: DotOps, const SECOND: bool> Pass<'_, S, SECOND> {
    #[inline(always)]
    fn run(&self, mut sink: Sink<'_>) {
        let (s, &Elementwise { requests, outer, width, walks, .. }) = (self.s, self.chain);
        let mut rows: Rows<'_> = [&[]; _];
        for request in 0..requests {
            let (mut sum, mut first) = (s.splat(0), 0);
            let out = match &mut sink {
                Sink::Store { bytes, pitch, .. } if !SECOND => &mut bytes[request * *pitch..],
                _ => &mut [],
            };
            for i in 0..outer[0] {
                for j in 0..outer[1] {
                    let operands = rows.iter_mut().zip(walks).zip(&self.chain.operands);
                    for ((own, walk), (bytes, pitch)) in operands {
                        let start = i * walk.outer[0] as usize + j * walk.outer[1] as usize;
                        let size = if walk.scale == 0.0 { 4 } else { 1 };
                        *own = &bytes[request * pitch + size * start..];
                    }
                    sum = self.matrix(&rows, (out, first), sum);
                    first += outer[2] * width;
                }
            }
            if let Sink::Digest(digests) = &mut sink {
                digests[request] = digest::total(s, sum);
            }
        }
    }

    /// Computes a matrix, whose first output is the one at `first` among those of its request.
    #[inline(always)]
    fn matrix(&self, rows: &Rows<'_>, (out, first): (&mut [u8], usize), mut sum: S::I) -> S::I {
        let (height, width) = (self.chain.outer[2], self.chain.width);
        let most = if const { S::RESIDENT >= 16 } { 8 } else { 4 };
        // Codes are stored four vectors at a time, which must be in one row.
        let is_tall = height >= 4 && self.chain.codes.is_none();
        let along = if is_tall { width / (most * LANES) * (most * LANES) } else { width };
        let mut at = Block { row: 0, column: 0, len: LANES, down: along == 0 };
        loop {
            let left = if at.down { height - at.row } else { (along - at.column) / LANES };
            at.len = LANES.min(width - at.column);
            let count;
            (count, sum) = match left {
                8.. if const { S::RESIDENT >= 16 } => {
                    (8, self.block::<8>(rows, at, (out, first), sum))
                }
                4.. if const { S::RESIDENT > 0 } => {
                    (4, self.block::<4>(rows, at, (out, first), sum))
                }
                _ => (1, self.block::<1>(rows, at, (out, first), sum)),
            };
            // First come the wide parts of all rows, and then the columns that are left.
            if at.down {
                at.row += count;
                if at.row == height {
                    (at.row, at.column) = (0, at.column + LANES);
                }
            } else {
                at.column += count * LANES;
                if at.column >= along {
                    (at.row, at.column) = (at.row + 1, 0);
                }
                if at.row == height {
                    (at.row, at.column, at.down) = (0, along, true);
                }
            }
            if at.down && at.column >= width {
                return sum;
            }
        }
    }

    /// Puts a vector into the order of lanes that this pass computes in, or back.
    #[inline(always)]
    fn own(&self, a: S::I) -> S::I {
        if SECOND { self.s.mirror(a) } else { a }
    }

    /// `V` vectors of an operand. The lanes after their values hold any.
    #[inline(always)]
    fn load<const V: usize>(&self, rows: &Rows<'_>, which: usize, at: Block) -> [S::F; V] {
        let (s, walk, bytes) = (self.s, &self.chain.walks[which], rows[which]);
        let (step, stride) = (walk.inner as usize, walk.outer[2] as usize);
        let (start, mut all) = (at.row * stride + at.column * step, [s.fsplat(0.0); V]);
        // From one vector to the next, and from the first to the end of the last.
        let jump = if at.down { stride } else { LANES * step };
        let span = (V - 1) * jump + LANES;
        if walk.scale != 0.0 {
            let (zero_point, scale) = (s.splat(walk.zero_point), s.fsplat(walk.scale));
            let (codes, spare) = (&bytes[start..], &mut [[0; LANES]; V]);
            let codes = match codes.as_chunks().0.first_chunk::<V>() {
                Some(whole) if step == 1 && (V == 1 || jump == LANES) => whole,
                _ => &*gather_codes(codes, [jump, step, at.len], spare),
            };
            for v in 0..V {
                all[v] = s.fmul(s.to_f32(s.sub(self.own(s.widen(codes[v])), zero_point)), scale);
            }
            return all;
        }
        let bytes = &bytes[4 * start..];
        match step {
            1 if bytes.len() >= 4 * span => {
                for v in 0..V {
                    // SAFETY: `bytes` holds `span` floats, which is up to the end of the last vector.
                    let vector = unsafe { &*bytes.as_ptr().add(4 * v * jump).cast() };
                    all[v] = s.floats(self.own(s.load_bytes(vector)));
                }
                // Lanes past the row could hold subnormals, which slow many CPUs down.
                if at.len < LANES {
                    let used = self.own(s.first_lanes(at.len));
                    for v in 0..V {
                        all[v] = s.floats(s.and(s.bits(all[v]), used));
                    }
                }
            }
            1 if V == 1 || jump == 0 => {
                all = [s.floats(self.own(s.load_bytes(&s.padded(&bytes[..4 * at.len])))); V];
            }
            0 => {
                let values = &bytes.as_chunks().0[..=(V - 1) * jump];
                for v in 0..V {
                    all[v] = s.fsplat(f32::from_ne_bytes(values[v * jump]));
                }
            }
            _ => {
                for v in 0..V {
                    let values = &bytemuck::cast_slice(bytes)[v * jump..];
                    all[v] = s.floats(self.own(s.bits(s.fload(&strided(values, step, at.len)))));
                }
            }
        }
        all
    }

    /// Applies an instruction to `V` vectors.
    #[inline(always)]
    fn apply<const V: usize>(
        &self,
        it: Instruction,
        mut a: [S::F; V],
        rows: &Rows<'_>,
        at: Block,
    ) -> [S::F; V] {
        let s = self.s;
        let (zero, one) = (s.fsplat(0.0), s.fsplat(1.0));
        // On narrow vectors, the compiler would leave a loop, and the results in memory.
        macro_rules! each {
            (|$x:ident| $value:expr) => {
                each!(a, |$x, _| $value)
            };
            ($b:expr, |$x:ident, $y:pat_param| $value:expr) => {{
                let b = $b;
                each!(b, |$x, $y| $value, 0 1 2 3 4 5 6 7);
            }};
            ($b:ident, |$x:ident, $y:pat_param| $value:expr, $($v:literal)*) => {$(
                if const { $v < V } {
                    let ($x, $y) = (a[$v % V], $b[$v % V]);
                    a[$v % V] = $value;
                }
            )*};
        }
        macro_rules! other {
            () => {
                match it.other {
                    SAME => a,
                    SCALAR => [s.fsplat(f32::from_bits(it.word)); V],
                    which => self.load(rows, which.into(), at),
                }
            };
        }
        match it.function() {
            // The commonest have arms of their own, which move no vector.
            Function::Add => each!(other!(), |x, y| s.fadd(x, y)),
            Function::Mul => each!(other!(), |x, y| s.fmul(x, y)),
            Function::Div if it.other == SCALAR && it.swaps == 0 => {
                each!(|x| s.fdiv(x, s.fsplat(f32::from_bits(it.word))))
            }
            function @ (Function::Sub
            | Function::Div
            | Function::Maximum
            | Function::Minimum
            | Function::Prelu
            | Function::Less
            | Function::Equal
            | Function::Mask) => {
                let mut b = other!();
                if it.swaps != 0 {
                    (a, b) = (b, a);
                }
                match function {
                    Function::Sub => each!(b, |x, y| s.fsub(x, y)),
                    Function::Div => each!(b, |x, y| s.fdiv(x, y)),
                    Function::Maximum => each!(b, |x, y| math::extreme::<S, false>(s, x, y)),
                    Function::Minimum => each!(b, |x, y| math::extreme::<S, true>(s, x, y)),
                    Function::Prelu => each!(b, |x, y| s.if_less(x, zero, s.fmul(x, y), x)),
                    Function::Less => each!(b, |x, y| s.if_less(x, y, one, zero)),
                    Function::Equal => each!(b, |x, y| math::equal(s, x, y)),
                    _ => each!(b, |x, y| s.if_less(zero, y, x, zero)),
                }
            }
            Function::Relu => {
                each!(|x| s.floats(math::activate(s, x, math::relu_floor(s, true))))
            }
            Function::Abs => each!(|x| s.fabs(x)),
            Function::Sqrt => each!(|x| s.fsqrt(x)),
            Function::Exp => each!(|x| math::exp(s, x)),
            Function::Sigmoid => each!(|x| math::sigmoid(s, x)),
            Function::Tanh => each!(|x| math::tanh(s, x)),
            Function::Log => each!(|x| math::log(s, x)),
            Function::Erf => each!(|x| math::erf(s, x)),
            Function::Gelu => each!(|x| math::gelu(s, x)),
            Function::Round => each!(|x| math::round(s, x)),
            Function::Half => each!(|x| math::half(s, x)),
            Function::Steps => {
                let [low, high] = bytemuck::cast::<_, [i16; 2]>(it.word);
                let (low, high) = (s.fsplat(low.into()), s.fsplat(high.into()));
                each!(|x| s.to_f32(s.round(s.fmin(s.fmax(x, low), high))));
            }
        }
        a
    }

    /// Computes `V` vectors. It stores them in `out`, where their matrix starts at the output `first`,
    /// or adds them to the digest `sum`.
    #[inline(always)]
    fn block<const V: usize>(
        &self,
        rows: &Rows<'_>,
        at: Block,
        (out, first): (&mut [u8], usize),
        mut sum: S::I,
    ) -> S::I {
        let (s, width, mut values) = (self.s, self.chain.width, self.load::<V>(rows, 0, at));
        for &instruction in self.chain.instructions {
            values = self.apply(instruction, values, rows, at);
        }
        let start = first + at.row * width + at.column;
        if let Some(zero_point) = self.chain.codes {
            for first in (0..V).step_by(4) {
                let (mut steps, position, len) =
                    ([s.splat(0); 4], start + first * LANES, V.min(4) * at.len);
                for v in 0..V.min(4) {
                    steps[v] = s.round(values[first + v]);
                }
                let codes = s.to_bytes(steps, zero_point);
                if SECOND {
                    let codes = s.mirror_bytes(codes);
                    let used =
                        if V == 1 { s.and(codes, digest::first_bytes(s, len)) } else { codes };
                    sum = digest::add(s, sum, position, used);
                } else {
                    s.store_prefix(&mut out[position..][..len], codes);
                }
            }
            return sum;
        }
        let (jump, len) = (4 * if at.down { width } else { LANES }, 4 * at.len);
        let out = if SECOND { out } else { &mut out[4 * start..][..(V - 1) * jump + len] };
        macro_rules! each {
            (|$bits:ident, $to:ident| $store:expr, $digested:expr) => {
                for v in 0..V {
                    let $bits = self.own(s.bits(s.plain_nans(values[v])));
                    if SECOND {
                        sum = digest::add(s, sum, 4 * start + v * jump, $digested);
                    } else {
                        // SAFETY: `out` was sliced up to the end of the last vector's values.
                        let $to = unsafe { out.get_unchecked_mut(v * jump..v * jump + len) };
                        $store
                    }
                }
            };
        }
        if len == 64 {
            each!(|bits, to| to.copy_from_slice(&s.bytes(bits)), bits);
        } else {
            each!(|bits, to| s.store_prefix(to, bits), s.and(bits, s.first_lanes(at.len)));
        }
        sum
    }
}

/// For each vector, `len` codes that are `step` apart. The vectors start `jump` apart.
#[inline(never)]
fn gather_codes<'a, const V: usize>(
    codes: &[u8],
    [jump, step, len]: [usize; 3],
    into: &'a mut [[u8; LANES]; V],
) -> &'a mut [[u8; LANES]; V] {
    for (v, lanes) in into.iter_mut().enumerate() {
        match codes[v * jump..].first_chunk() {
            Some(whole) if step == 1 => *lanes = *whole,
            _ => (0..len).for_each(|at| lanes[at] = codes[v * jump + at * step]),
        }
    }
    into
}
