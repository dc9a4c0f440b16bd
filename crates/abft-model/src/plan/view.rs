//! A value as a place and strides. Slicing, transposing, broadcasting and most reshaping only change
//! those.

use crate::program::Place;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct View {
    pub(super) place: Place,
    /// The bytes of a value.
    pub(super) element: usize,
    /// The size and the stride of each axis, in values.
    pub(super) axes: Vec<(usize, usize)>,
}

impl View {
    /// Values that follow one another.
    pub(super) fn dense(place: Place, element: usize, shape: &[usize]) -> Self {
        let axis = |at: usize| (shape[at], shape[at + 1..].iter().product());
        Self { place, element, axes: (0..shape.len()).map(axis).collect() }
    }

    pub(super) fn shape(&self) -> Vec<usize> {
        self.axes.iter().map(|axis| axis.0).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.axes.iter().map(|axis| axis.0).product()
    }

    pub(super) fn bytes(&self) -> usize {
        self.len() * self.element
    }

    /// The axes that have more than one value.
    fn long_axes(&self) -> impl Iterator<Item = (usize, usize)> {
        self.axes.iter().copied().filter(|axis| axis.0 > 1)
    }

    pub(super) fn is_dense(&self) -> bool {
        self.long_axes().eq(Self::dense(self.place, self.element, &self.shape()).long_axes())
    }

    /// The same values in another shape, if strides can give that.
    pub(super) fn reshape(&self, shape: &[usize]) -> Option<Self> {
        if self.is_dense() {
            return Some(Self::dense(self.place, self.element, shape));
        }
        // Each new axis must lie within one run of evenly spaced values.
        let mut runs = loop_axes::<1>(&[self], true).into_iter().filter(|run| run.0 > 1);
        let (mut left, mut step) = (1, 0);
        let axis = |&size: &usize| {
            if size == 1 {
                return Some((1, 0));
            }
            if left == 1 {
                (left, [step]) = runs.next()?;
            }
            left = left.is_multiple_of(size).then_some(left / size)?;
            Some((size, left * step))
        };
        Some(Self { axes: shape.iter().map(axis).collect::<Option<_>>()?, ..*self })
    }

    /// Broadcast to `shape`.
    pub(super) fn expand(&self, shape: &[usize]) -> Self {
        let own = std::iter::repeat_n(&(1, 0), shape.len() - self.axes.len()).chain(&self.axes);
        let axes =
            shape.iter().zip(own).map(|(&size, own)| (size, if own.0 == 1 { 0 } else { own.1 }));
        Self { axes: axes.collect(), ..*self }
    }

    pub(super) fn transpose(&self, [first, second]: [usize; 2]) -> Self {
        let mut view = self.clone();
        view.axes.swap(first, second);
        view
    }

    /// Its axis i is this one's axis `order[i]`.
    pub(super) fn permute(&self, order: &[usize]) -> Self {
        Self { axes: order.iter().map(|&axis| self.axes[axis]).collect(), ..*self }
    }

    pub(super) fn slice(&self, axis: usize, start: usize, end: usize) -> Self {
        let mut view = self.clone();
        view.place.offset += (start * self.axes[axis].1 * self.element) as u32;
        view.axes[axis].0 = end - start;
        view
    }

    /// The view without an axis, and the size and stride of that.
    pub(super) fn without(&self, axis: usize) -> (Self, (usize, usize)) {
        let mut view = self.clone();
        let removed = view.axes.remove(axis);
        (view, removed)
    }

    /// The view with a new axis, along which it is broadcast.
    pub(super) fn with(&self, axis: usize, size: usize) -> Self {
        let mut view = self.clone();
        view.axes.insert(axis, (size, 0));
        view
    }

    /// Where the value at this position in row-major order is, in values from the start of a request.
    pub(super) fn position(&self, mut index: usize) -> usize {
        let mut position = self.place.offset as usize / self.element;
        for &(size, stride) in self.axes.iter().rev() {
            (position, index) = (position + index % size * stride, index / size);
        }
        position
    }
}

/// The axes of a loop over views of one shape, each with its size and the stride of each view. There
/// are four, and the last has the rows. With `merge`, neighbours become one where all views allow it.
pub(super) fn loop_axes<const N: usize>(views: &[&View], merge: bool) -> [(usize, [usize; N]); 4] {
    let mut axes: Vec<(usize, [usize; N])> = Vec::new();
    for (at, &(size, _)) in
        views[0].axes.iter().enumerate().filter(|(_, axis)| axis.0 > 1 || !merge)
    {
        let strides =
            std::array::from_fn(|which| views.get(which).map_or(0, |view| view.axes[at].1));
        match axes.last_mut() {
            Some(last) if merge && last.1 == strides.map(|stride| stride * size) => {
                *last = (last.0 * size, strides)
            }
            _ => axes.push((size, strides)),
        }
    }
    std::array::from_fn(|at| (at + axes.len()).checked_sub(4).map_or((1, [0; N]), |own| axes[own]))
}
