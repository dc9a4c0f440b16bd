//! Float layers for `LinearVerifier`, and their products.

use crate::producer::{Grid, Producer};
use crate::{pick, seeded, strided};
use abft_ops::{
    Error, FloatBatch, FloatElement, FloatWeights, LinearVerifier, Options, Precision, Verdict,
    Verification, bf16, f16,
};
use rand::Rng;

/// A type of float layer.
pub trait Real: FloatElement + Into<f64> + std::fmt::Debug + Send + Sync {
    /// Its numbers.
    const GRID: Grid;

    /// The nearest to `value`.
    fn nearest(value: f32) -> Self;
}

impl Real for f32 {
    const GRID: Grid = (23, 127);

    fn nearest(value: f32) -> Self {
        value
    }
}

impl Real for bf16 {
    const GRID: Grid = (7, 127);

    fn nearest(value: f32) -> Self {
        Self::from_f32(value)
    }
}

impl Real for f16 {
    const GRID: Grid = (10, 15);

    fn nearest(value: f32) -> Self {
        Self::from_f32(value)
    }
}

/// What is added to a product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Added {
    /// Nothing.
    Nothing,
    /// The layer's bias.
    Bias,
    /// The call's vector.
    Vector,
    /// The call's matrix.
    Matrix,
}

/// A layer, and the arguments of one call. Matrices are as the verifier gets them.
#[derive(Clone, Debug)]
pub struct FloatCase<T> {
    /// m, n and k.
    pub sizes: (usize, usize, usize),
    /// The inputs.
    pub x: Vec<T>,
    /// The weights.
    pub w: Vec<T>,
    /// The values of [`FloatCase::added`], in one row or in m.
    pub addend: Vec<T>,
    /// What is added.
    pub added: Added,
    /// Whether the weights have a row for each input.
    pub k_major: bool,
    /// The values between two rows of every matrix. They are NaN.
    pub gap: usize,
    /// What the producer does to f32 operands.
    pub precision: Precision,
}

/// A nearly standard normal value.
pub fn normal(rng: &mut impl Rng) -> f32 {
    let parts = rng.random::<u64>().to_le_bytes().map(f32::from);
    (parts.iter().sum::<f32>() + rng.random::<f32>() - 1020.5) / 209.0
}

impl<T: Real> FloatCase<T> {
    /// A layer whose inputs, weights and addends come from `value`, given 0, 1 or 2 for which of
    /// them it is, and its row and column as in `x·Wᵀ + addend`.
    pub fn from_fn(
        sizes @ (m, n, k): (usize, usize, usize),
        (added, k_major, gap): (Added, bool, usize),
        mut value: impl FnMut(usize, usize, usize) -> f32,
    ) -> Self {
        let mut matrix = |which, (rows, width): (usize, usize), transposed: bool| {
            let place =
                |at| if transposed { (at % width, at / width) } else { (at / width, at % width) };
            let places = (0..rows * width).map(place);
            let values = Vec::from_iter(places.map(|(i, j)| T::nearest(value(which, i, j))));
            strided(&values, (rows, width), width + gap, T::nearest(f32::NAN))
        };
        let x = matrix(0, (m, k), false);
        let w = matrix(1, if k_major { (k, n) } else { (n, k) }, k_major);
        let addend = matrix(2, (if added == Added::Matrix { m } else { 1 }, n), false);
        Self { sizes, x, w, addend, added, k_major, gap, precision: Precision::Full }
    }

    /// Normal weights behind a ReLU, with a small bias. A typical output is 1.
    pub fn typical(rng: &mut impl Rng, sizes: (usize, usize, usize)) -> Self {
        let scale = (2.0 / sizes.2 as f32).sqrt();
        Self::from_fn(sizes, (Added::Bias, false, 0), |which, _, _| match which {
            0 => normal(rng).max(0.0),
            1 => normal(rng) * scale,
            _ => normal(rng) * 0.1,
        })
    }

    /// Any shape and layout, with values that strain a round-off bound.
    pub fn generate(choices: &mut impl Rng) -> Self {
        let n = pick(choices, &[0, 1, 1, 2, 7, 16, 17, 63, 96, 130, 300, 400]);
        let k = pick(choices, &[0, 1, 1, 2, 3, 15, 16, 17, 37, if n < 20 { 700 } else { 64 }]);
        let m = pick(choices, &[0, 1, 1, 2, 3, if n < 20 { 18 } else { 2 }]);
        let added = pick(choices, &[Added::Nothing, Added::Bias, Added::Vector, Added::Matrix]);
        let layout = (added, choices.random(), pick(choices, &[0, 0, 5]));
        let (fraction, top) = T::GRID;
        let exponents = [-top - fraction + 3, -top, 2 - top, -top / 2, 0, 0, top / 2, top];
        let scales = exponents.map(|exponent| 2.0_f64.powi(exponent) as f32);
        let common = [(); 3].map(|()| pick(choices, &scales));
        let odd = [f32::NAN, f32::INFINITY, -f32::INFINITY, f32::MAX];
        let (style, rng) = (choices.random_range(0..12), &mut seeded(choices.random()));
        let case = Self::from_fn((m, n, k), layout, |which, row, column| {
            let (value, scale) = (rng.random_range(-2.0..2.0_f32), common[which]);
            match style {
                0 => value * scale,
                1 => value * scales[(row + which) % scales.len()],
                2 => value * pick(rng, &scales),
                3 => value.abs() * scale,
                4 => f32::from_bits(rng.random()),
                5 if rng.random_bool(0.003) => pick(rng, &odd),
                6 => scale * 1.1,
                // The first half of the terms cancels the second, or the addend cancels them all.
                7 => scale * if which == 0 && 2 * column >= k { -1.1 } else { 1.1 },
                8 => [1.1, 1.1 + value / 100.0, -1.21 * k as f32][which],
                // After a first term of 1, every addition is off by almost a whole step.
                9 if column == 0 => 1.0,
                9 => 2.0_f32.powf([-20.0, -11.51][row % 2]),
                10 => pick(rng, &[0.0, -0.0, scales[1], scales[7]]),
                _ => value,
            }
        });
        let precision = [Precision::Full, Precision::Full, Precision::Tf32, Precision::Bf16];
        Self { precision: pick(choices, &precision), ..case }
    }

    /// The weights and the bias, as an argument.
    pub fn weights(&self) -> FloatWeights<'_, T> {
        let (_, n, k) = self.sizes;
        let weights = match self.k_major {
            true => FloatWeights::kn(&self.w, k, n).stride(n + self.gap),
            false => FloatWeights::nk(&self.w, n, k).stride(k + self.gap),
        };
        if self.added == Added::Bias { weights.bias(&self.addend) } else { weights }
    }

    /// The inputs and the addend, as an argument.
    pub fn batch(&self) -> FloatBatch<'_, T> {
        let (m, n, k) = self.sizes;
        let batch = FloatBatch::new(&self.x, m).stride(k + self.gap).output_stride(n + self.gap);
        match self.added {
            Added::Nothing | Added::Bias => batch,
            Added::Vector => batch.addend(&self.addend),
            Added::Matrix => batch.addend_rows(&self.addend, n + self.gap),
        }
        .precision(self.precision)
    }

    /// Its verifier.
    ///
    /// # Panics
    /// If the options are not valid.
    pub fn verifier(&self, options: Options) -> LinearVerifier {
        LinearVerifier::new(self.weights(), options).expect("the case is valid")
    }

    /// What `verifier` says of the outputs `y`.
    ///
    /// # Errors
    /// If it finds a fault.
    pub fn verify(&self, verifier: &LinearVerifier, y: &[T]) -> Result<Verification, Error> {
        verifier.verify(self.weights(), self.batch(), y)
    }

    /// The distances in `w` from one input to the next, and from one output to the next.
    fn steps(&self) -> (usize, usize) {
        let (_, n, k) = self.sizes;
        if self.k_major { (n + self.gap, 1) } else { (1, k + self.gap) }
    }

    /// Where output j of row i lies.
    pub fn place(&self, i: usize, j: usize) -> usize {
        i * (self.sizes.1 + self.gap) + j
    }

    fn factors(&self, i: usize, j: usize) -> impl Iterator<Item = (f64, f64)> {
        let (k, (down, across)) = (self.sizes.2, self.steps());
        let x = &self.x[i * (k + self.gap)..];
        (0..k).map(move |p| (x[p].into(), self.w[p * down + j * across].into()))
    }

    fn addend_at(&self, i: usize, j: usize) -> Option<f64> {
        let row = if self.added == Added::Matrix { i } else { 0 };
        (self.added != Added::Nothing).then(|| self.addend[self.place(row, j)].into())
    }

    /// An output in f64, and the sum of the sizes of its terms.
    pub fn exact(&self, i: usize, j: usize) -> (f64, f64) {
        let terms = self.factors(i, j).map(|(x, w)| x * w).chain(self.addend_at(i, j));
        terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()))
    }

    fn outputs(&self, output: impl Fn(usize, usize) -> T) -> Vec<T> {
        let (m, n, _) = self.sizes;
        let values = Vec::from_iter((0..m * n).map(|at| output(at / n, at % n)));
        strided(&values, (m, n), n + self.gap, T::nearest(f32::NAN))
    }

    /// The outputs of `producer`.
    pub fn produced(&self, producer: Producer) -> Vec<T> {
        let operands = match self.precision {
            Precision::Tf32 if size_of::<T>() == 4 => (10, 127),
            Precision::Bf16 if size_of::<T>() == 4 => bf16::GRID,
            _ => T::GRID,
        };
        self.outputs(|i, j| {
            let y = producer.output(self.factors(i, j), self.addend_at(i, j), [operands, T::GRID]);
            T::nearest(y as f32)
        })
    }

    /// The inputs, the weights and the addend as f32.
    pub fn widened(&self) -> [Vec<f32>; 3] {
        [&self.x, &self.w, &self.addend].map(|all| all.iter().map(|&v| v.into() as f32).collect())
    }

    /// The outputs of the `matrixmultiply` crate, rounded to the type also before the addend if
    /// `twice`.
    pub fn multiplied(&self, twice: bool) -> Vec<T> {
        let (m, n, k) = self.sizes;
        let mut sums = vec![0.0; m * n];
        let [x, w, _] = self.widened();
        sgemm(self.sizes, (&x, k + self.gap), (&w, self.steps()), &mut sums);
        self.outputs(|i, j| {
            let sum = sums[i * n + j];
            let sum = if twice { T::nearest(sum).into() as f32 } else { sum };
            T::nearest(sum + self.addend_at(i, j).unwrap_or(0.0) as f32)
        })
    }

    /// Holds the verifier to its word: the outputs of `producer` raise no alarm, a row is clean
    /// unless its numbers are wild, and then a NaN in it is a fault.
    ///
    /// # Panics
    /// If it does not keep it.
    pub fn assert_judged_fairly(&self, verifier: &LinearVerifier, producer: Producer, at: usize) {
        let ((m, n, _), mut y) = (self.sizes, self.produced(producer));
        let about = (T::GRID, self.sizes, self.added, self.precision, producer, verifier.backend());
        let found = self.verify(verifier, &y).unwrap_or_else(|error| panic!("{error}: {about:?}"));
        assert_eq!(found.verdict == Verdict::Clean, found.unchecked == 0, "{about:?}");
        let rows_where = |test: &dyn Fn(usize, usize) -> bool| {
            (0..m).filter(|&i| (0..n).any(|j| test(i, j))).count()
        };
        let huge = 2.0_f64.powi(T::GRID.1 - 1);
        let is_tame = |i, j| {
            let factors = self.factors(i, j).all(|(x, w)| x.abs() < huge && w.abs() < huge);
            factors && self.exact(i, j).1 < huge
        };
        let not_finite = rows_where(&|i, j| !y[self.place(i, j)].into().is_finite());
        let wild = rows_where(&|i, j| !is_tame(i, j));
        assert!((not_finite..=wild).contains(&found.unchecked), "{found:?}: {about:?}");
        if wild == 0 && m * n > 0 {
            let (i, j) = (at % m, at / m % n);
            y[self.place(i, j)] = T::nearest([f32::NAN, f32::INFINITY][at / m / n % 2]);
            let result = self.verify(verifier, &y);
            assert!(
                matches!(&result, Err(Error::Fault(f)) if f.rows == [i]),
                "{result:?}: {about:?}"
            );
        }
    }
}

/// Writes the contiguous `[m, n]` product of `x`, which comes with its stride, and `w`, which comes
/// with the distances from one input to the next and from one output to the next.
///
/// # Panics
/// If a slice is too short.
pub fn sgemm(
    (m, n, k): (usize, usize, usize),
    (x, stride): (&[f32], usize),
    (w, (down, across)): (&[f32], (usize, usize)),
    y: &mut [f32],
) {
    assert_eq!(y.len(), m * n);
    if m * n * k == 0 {
        return y.fill(0.0);
    }
    assert!((m - 1) * stride + k <= x.len() && (k - 1) * down + (n - 1) * across < w.len());
    let [stride, down, across, width] = [stride, down, across, n].map(usize::cast_signed);
    let (x, w, y) = (x.as_ptr(), w.as_ptr(), y.as_mut_ptr());
    // SAFETY: the assertions have found the last element of each matrix inside its slice.
    unsafe { matrixmultiply::sgemm(m, k, n, 1.0, x, stride, 1, w, down, across, 0.0, y, width, 1) };
}
