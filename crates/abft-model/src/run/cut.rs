//! How a batch is divided into slices.

use std::ops::Range;

/// The heights of all backends' tiles divide this.
const UNIT: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Cut {
    batch: usize,
    pub(super) threads: usize,
    /// The requests of the largest slice.
    pub(super) most: usize,
    /// Whether the last slices get smaller. Threads then finish together even if their cores differ
    /// in speed, or one of them started late.
    tapers: bool,
}

impl Cut {
    /// A slice has at most `most` requests.
    #[inline]
    pub(super) fn new(batch: usize, threads: usize, most: usize) -> Self {
        let tapers = threads > 1 && batch > threads.saturating_mul(most);
        if tapers || threads == 1 && batch <= most {
            return Self { batch, threads, most: most.min(batch), tapers };
        }
        let even = batch.div_ceil(batch.div_ceil(most).max(threads));
        let rounds = threads == 1 && even > 2 * UNIT;
        let most = if rounds { even.next_multiple_of(UNIT).min(most) } else { even };
        Self { batch, threads, most, tapers }
    }

    /// The requests of each slice, in the order in which threads take them.
    #[inline]
    pub(super) fn slices(self) -> impl Iterator<Item = Range<usize>> {
        let mut first = 0;
        std::iter::from_fn(move || {
            let left = self.batch - first;
            let share = || left.div_ceil(self.threads + 1).next_multiple_of(UNIT);
            let len = if self.tapers { share() } else { left }.min(left).min(self.most);
            first += len;
            (len > 0).then_some(first - len..first)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Cut;

    #[test]
    fn the_slices_cover_the_batch_and_give_every_thread_work() {
        for (threads, most) in [(1, 1), (1, 48), (2, 5), (2, 48), (7, 24)] {
            for batch in threads - 1..700 {
                let slices = Vec::from_iter(Cut::new(batch, threads, most).slices());
                assert!(slices.iter().cloned().flatten().eq(0..batch));
                assert!(slices.iter().all(|slice| slice.len() <= most));
                assert!(slices.len() >= threads || batch < threads * threads);
            }
        }
        let lens = Vec::from_iter(Cut::new(200, 2, 48).slices().map(|slice| slice.len()));
        assert_eq!(lens, [48, 48, 36, 24, 24, 12, 8]);
    }
}
