//! From the caller's many ways to describe bags to the one that the kernels take. All input is
//! validated here, before any output is written.

use super::EmbeddingBag;
use super::bags::{Bags, Division, Ints};
use super::pruning::PRUNED;
use crate::error::{ensure, invalid, resize};
use crate::matrix::one_each;
use crate::{Error, RowLayout};

/// Bags of stored rows, with nothing left to skip.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) rows: Vec<u32>,
    pub(super) offsets: Vec<usize>,
    /// The weights of `rows`, if some indices were skipped.
    kept_weights: Vec<f32>,
    skipped: bool,
    /// One over each bag's length, for a mean.
    pub(super) factors: Vec<f32>,
    /// The bags that met a corrupted entry of the pruning map, in order.
    pub(super) bad_map: Vec<usize>,
}

impl Plan {
    pub(super) fn make(&mut self, table: &EmbeddingBag<'_>, bags: &Bags<'_>) -> Result<(), Error> {
        let len = bags.indices.len();
        let limit = table.pruning.as_ref().map_or(table.rows(), |map| map.entries.len());
        one_each("weights", bags.weights.map_or(len, <[_]>::len), len, "indices")?;
        if let Some(padding) = bags.padding_idx {
            ensure!(padding < limit, Index, "padding_idx is {padding}, outside 0..{limit}");
        }
        self.divide(bags)?;
        resize(&mut self.rows, len, 0)?;
        resize(&mut self.factors, if bags.mean { bags.count() } else { 0 }, 0.0)?;
        self.bad_map.clear();
        self.skipped = table.pruning.is_some()
            || bags.padding_idx.is_some()
            || !match bags.indices {
                Ints::I32(indices) => {
                    table.kernels.narrow_indices(indices, limit as u32, &mut self.rows)
                }
                Ints::I64(indices) => {
                    table.kernels.narrow_indices(indices, limit as u32, &mut self.rows)
                }
            };
        if self.skipped {
            return self.filter(table, bags, limit);
        }
        for (factor, bag) in self.factors.iter_mut().zip(self.offsets.windows(2)) {
            *factor = reciprocal(bag[1] - bag[0]);
        }
        Ok(())
    }

    pub(super) fn weights<'a>(&'a self, bags: &Bags<'a>) -> Option<&'a [f32]> {
        bags.weights.map(|all| if self.skipped { &self.kept_weights } else { all })
    }

    /// Fills `offsets` with the bounds of the bags among all indices.
    fn divide(&mut self, bags: &Bags<'_>) -> Result<(), Error> {
        let (len, count) = (bags.indices.len(), bags.count());
        resize(&mut self.offsets, count + 1, 0)?;
        match bags.division {
            Division::Singles => self.offsets.iter_mut().zip(0..).for_each(|(slot, at)| *slot = at),
            Division::Lengths(lengths) => {
                self.offsets[0] = 0;
                for bag in 0..count {
                    let (length, left) = (lengths.at(bag), len - self.offsets[bag]);
                    let fits = (0..=left as i64).contains(&length);
                    ensure!(
                        fits,
                        Offsets,
                        "lengths[{bag}] is {length}, but {left} indices are left"
                    );
                    self.offsets[bag + 1] = self.offsets[bag] + length as usize;
                }
                let total = self.offsets[count];
                ensure!(
                    total == len,
                    Offsets,
                    "the lengths add up to {total}, but there are {len} indices"
                );
            }
            Division::Offsets(given) | Division::Starts(given) => {
                let mut previous = 0;
                self.offsets[count] = len;
                for (at, slot) in self.offsets[..given.len()].iter_mut().enumerate() {
                    let offset = given.at(at);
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
                    (*slot, previous) = (offset as usize, offset);
                }
                ensure!(
                    given.len() > 0 || len == 0,
                    Offsets,
                    "there are {len} indices, but no offsets"
                );
                let last = self.offsets[count];
                ensure!(
                    last == len,
                    Offsets,
                    "offsets[{count}] is {last}, but there are {len} indices"
                );
            }
        }
        Ok(())
    }

    /// The general path: it drops padding and pruned indices, and names one that is out of range.
    fn filter(
        &mut self,
        table: &EmbeddingBag<'_>,
        bags: &Bags<'_>,
        limit: usize,
    ) -> Result<(), Error> {
        resize(&mut self.kept_weights, bags.weights.map_or(0, <[_]>::len), 0.0)?;
        let allows_pruned = table.format().layout == RowLayout::Tbe;
        let checks = table.options.checks_parameters();
        let (mut kept, mut start) = (0, 0);
        for bag in 0..bags.count() {
            let positions = start..self.offsets[bag + 1];
            let mut length = positions.len();
            start = positions.end;
            for at in positions {
                let index = match bags.indices.at(at) {
                    -1 if allows_pruned => continue,
                    index if (0..limit as i64).contains(&index) => index as usize,
                    index => {
                        return Err(invalid!(
                            Index,
                            "indices[{at}] is {index}, outside 0..{limit}"
                        ));
                    }
                };
                if Some(index) == bags.padding_idx {
                    length -= 1;
                    continue;
                }
                let row = match &table.pruning {
                    None => index as u32,
                    Some(map) if !checks || map.is_intact(index, table.rows()) => map.row(index),
                    Some(_) => {
                        self.bad_map.push(bag);
                        continue;
                    }
                };
                if row != PRUNED {
                    self.rows[kept] = row;
                    if let Some(weights) = bags.weights {
                        self.kept_weights[kept] = weights[at];
                    }
                    kept += 1;
                }
            }
            self.offsets[bag + 1] = kept;
            if bags.mean {
                self.factors[bag] = reciprocal(length);
            }
        }
        self.rows.truncate(kept);
        Ok(())
    }
}

fn reciprocal(length: usize) -> f32 {
    1.0 / length.max(1) as f32
}
