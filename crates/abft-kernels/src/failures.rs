//! A list of what has failed a check. It may be as long as the batch, and must not end the process.

use crate::error::Error;

/// A list that stops growing when memory is short, and remembers that it did.
#[derive(Debug)]
pub struct Failures<T> {
    list: Vec<T>,
    is_cut: bool,
}

impl<T> Default for Failures<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T> From<Vec<T>> for Failures<T> {
    fn from(list: Vec<T>) -> Self {
        Self { list, is_cut: false }
    }
}

impl<T> Failures<T> {
    /// Whether nothing has failed.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty() && !self.is_cut
    }

    /// Whether there were more failures than [`Failures::listed`] has.
    #[must_use]
    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    /// The first failures, or all of them.
    #[must_use]
    pub fn listed(&self) -> &[T] {
        &self.list
    }

    /// Adds one.
    #[cold]
    pub fn push(&mut self, failure: T) {
        self.is_cut = self.is_cut || self.list.try_reserve(1).is_err();
        if !self.is_cut {
            self.list.push(failure);
        }
    }

    /// Adds what `convert` makes of each of `others`.
    pub fn append<U>(&mut self, others: Failures<U>, convert: impl FnMut(U) -> T) {
        self.extend(others.list.into_iter().map(convert));
        self.is_cut |= others.is_cut;
    }

    /// These, and then the `later` ones.
    #[must_use]
    pub fn merge(mut self, later: Self) -> Self {
        self.append(later, |failure| failure);
        self
    }

    /// All of them.
    ///
    /// # Errors
    /// [`Error::Unlisted`] if some are missing.
    #[inline]
    pub fn into_all(self) -> Result<Vec<T>, Error> {
        if self.is_cut { Err(Error::Unlisted) } else { Ok(self.list) }
    }
}

impl<T> Extend<T> for Failures<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, failures: I) {
        failures.into_iter().for_each(|failure| self.push(failure));
    }
}

impl<T> FromIterator<T> for Failures<T> {
    fn from_iter<I: IntoIterator<Item = T>>(failures: I) -> Self {
        let mut all = Self::default();
        all.extend(failures);
        all
    }
}
