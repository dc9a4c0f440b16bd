//! Naming what is wrong with some bags. The kernels only say, quickly, whether anything is.

use super::EmbeddingBag;
use super::bags::Bags;
use crate::Error;
use crate::error::ensure;
use crate::matrix::one_each;
use abft_kernels::pool::plumbing::{Division, Ints, Span};

fn each(values: Ints<'_>) -> impl Iterator<Item = (usize, i64)> {
    (0..).map_while(move |at| Some((at, values.get(at)?)))
}

/// Checks that the bags take all indices in order, and that each index has its weight.
pub(super) fn division(bags: &Bags<'_>) -> Result<(), Error> {
    let (bags, len) = (&bags.lookups, bags.lookups.indices.len());
    one_each("weights", bags.weights.map_or(len, <[_]>::len), len, "indices")?;
    match bags.division {
        Division::Singles => {}
        Division::Lengths(lengths) => {
            let mut left = len as i64;
            for (bag, length) in each(lengths) {
                let fits = (0..=left).contains(&length);
                ensure!(fits, Offsets, "lengths[{bag}] is {length}, but {left} indices are left");
                left -= length;
            }
            let total = len as i64 - left;
            ensure!(
                left == 0,
                Offsets,
                "the lengths add up to {total}, but there are {len} indices"
            );
        }
        Division::Offsets(given) => {
            let mut previous = 0;
            for (at, offset) in each(given) {
                ensure!(at > 0 || offset == 0, Offsets, "offsets[0] is {offset}, not 0");
                ensure!(
                    offset >= previous,
                    Offsets,
                    "offsets[{at}] is {offset}, below the {previous} before it"
                );
                ensure!(
                    offset <= len as i64,
                    Offsets,
                    "offsets[{at}] is {offset}, past the {len} indices"
                );
                previous = offset;
            }
            ensure!(
                given.len() > 0 || len == 0,
                Offsets,
                "there are {len} indices, but no offsets"
            );
            let (count, open) = (bags.count, bags.count == given.len());
            ensure!(
                open || previous == len as i64,
                Offsets,
                "offsets[{count}] is {previous}, but there are {len} indices"
            );
        }
    }
    Ok(())
}

/// Checks that `table` has each index of `span`.
pub(super) fn indices(table: &EmbeddingBag<'_>, bags: &Bags<'_>, span: Span) -> Result<(), Error> {
    let limit = table.ids();
    if let Some(padding) = bags.lookups.padding {
        ensure!(padding < limit, Index, "padding_idx is {padding}, outside 0..{limit}");
    }
    let lowest = -i64::from(table.allows_pruned(bags));
    for (at, index) in span.positions().map_while(|at| Some((at, bags.lookups.indices.get(at)?))) {
        let exists = (lowest..limit as i64).contains(&index);
        ensure!(exists, Index, "indices[{at}] is {index}, outside 0..{limit}");
    }
    Ok(())
}
