//! The arrays of the reference interpreter. Every value is computed alone, from its index.

/// The values of all requests. Codes and ids are held as floats, which is exact at these sizes.
#[derive(Clone, Debug)]
pub(super) struct Array {
    /// With the batch first.
    pub(super) shape: Vec<usize>,
    pub(super) values: Vec<f32>,
}

/// Every index of `shape`, in row-major order.
pub(super) fn indices(shape: &[usize]) -> impl Iterator<Item = Vec<usize>> {
    (0..shape.iter().product()).map(move |mut position: usize| {
        let mut index = vec![0; shape.len()];
        for (own, size) in index.iter_mut().zip(shape).rev() {
            (*own, position) = (position % size, position / size);
        }
        index
    })
}

impl Array {
    /// The value at an index. One with more axes is broadcast: those after the batch are left out.
    pub(super) fn at(&self, index: &[usize]) -> f32 {
        let own = index[..1].iter().chain(&index[1 + index.len() - self.shape.len()..]);
        let position =
            own.zip(&self.shape).fold(0, |position, (&at, &size)| position * size + at % size);
        self.values[position]
    }

    /// The values at `index`, with each place along `axis` inserted.
    pub(super) fn along(&self, axis: usize, index: &[usize]) -> Vec<f32> {
        (0..self.shape[axis])
            .map(|at| self.at(&[&index[..axis], &[at], &index[axis..]].concat()))
            .collect()
    }
}

/// `index`, with `place` along one axis.
pub(super) fn with(index: &[usize], axis: usize, place: usize) -> Vec<usize> {
    let mut index = index.to_vec();
    index[axis] = place;
    index
}
