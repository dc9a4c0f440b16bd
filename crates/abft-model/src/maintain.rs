//! Work on what a model stores: scrubbing, repairing, and replacing rows.

use crate::error::invalid;
use crate::fault::PLAN;
use crate::lengths::Lengths;
use crate::part::{Part, StoredTable};
use crate::protected::Protected;
use crate::{Cause, Error, Fault, InputErrorKind, Model, ScrubCursor};
use abft_kernels::digest::PERIOD;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// Something that [`Model::repair`] has put right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// The name of the layer, table or constant, or `(plan)`.
    pub name: String,
    /// The rows of a table, or the inputs of an int8 layer whose weights were corrupted.
    pub stored_rows: Vec<usize>,
}

/// Something that a scrub verifies.
enum Stored<'a> {
    Layer(&'a abft_ops::Linear),
    Table(&'a abft_ops::EmbeddingBag<'static>),
    Bytes(&'a Protected, Cause),
    /// The plans of the lengths that calls have had.
    Plans(&'a Lengths),
}

impl Stored<'_> {
    /// The number of units that a scrub takes it in, at least 1, and the bytes of each.
    fn units(&self) -> (usize, usize) {
        let (count, size) = match self {
            Self::Layer(layer) => (layer.k(), layer.n()),
            Self::Table(table) => (table.rows(), table.format().row_bytes()),
            Self::Plans(lengths) => (lengths.most(), PERIOD),
            Self::Bytes(stored, _) => {
                (stored.bytes().len().div_ceil(PERIOD), stored.bytes().len().min(PERIOD))
            }
        };
        (count.max(1), size.max(1))
    }
}

impl Model {
    /// The parts, the graph, the plan, the factors and any other plans, by their position in that order.
    fn stored(&self, at: usize) -> Option<(&str, Stored<'_>)> {
        Some(match at.checked_sub(self.parts.len()) {
            None => (
                &self.names[at],
                match &self.parts[at] {
                    Part::Layer(layer) => Stored::Layer(layer),
                    Part::Table(stored) => Stored::Table(&stored.table),
                    Part::Floats(it) if it.layer.is_some() => {
                        Stored::Bytes(&it.data, Cause::Weights)
                    }
                    Part::Floats(it) => Stored::Bytes(&it.data, Cause::Parameters),
                },
            ),
            Some(0) => (PLAN, Stored::Bytes(&self.graph, Cause::Plan)),
            Some(1) => (PLAN, Stored::Bytes(&self.plan.words, Cause::Plan)),
            Some(at) if at - 2 == self.plan.factors.len() => {
                (PLAN, Stored::Plans(self.lengths.as_ref()?))
            }
            Some(at) => {
                let (factors, part) =
                    (self.plan.factors.get(at - 2)?, self.plan.factor_parts[at - 2]);
                (&self.names[part], Stored::Bytes(factors, Cause::Parameters))
            }
        })
    }

    /// Where each of those ends among the units of all.
    pub(crate) fn scrub_layout(&self) -> Vec<usize> {
        let counts = (0..).map_while(|at| Some(self.stored(at)?.1.units().0));
        counts
            .scan(0, |end: &mut usize, count| Some(*end + count).inspect(|&next| *end = next))
            .collect()
    }

    /// Verifies some units of the stored thing at position `at`.
    fn verify_units(&self, at: usize, units: Range<usize>) -> Result<(), Error> {
        let Some((name, stored)) = self.stored(at) else { return Ok(()) };
        let (cursor, bytes) =
            (&mut ScrubCursor::at(units.start), units.len().saturating_mul(stored.units().1));
        match stored {
            Stored::Layer(layer) => {
                layer.scrub(cursor, bytes).map_err(|error| Error::of_part(name, error))
            }
            Stored::Table(table) => {
                table.scrub(cursor, bytes).map_err(|error| Error::of_part(name, error))
            }
            Stored::Bytes(stored, _) if stored.blocks_are_intact(self.kernels, units.clone()) => {
                Ok(())
            }
            Stored::Plans(lengths)
                if lengths.stored(units.clone()).all(|it| it.is_intact(self.kernels)) =>
            {
                Ok(())
            }
            Stored::Plans(_) => Err(Fault::stored(name, Cause::Plan).into()),
            Stored::Bytes(_, cause) => Err(Fault::stored(name, cause).into()),
        }
    }

    /// Fails if the file that it maps was overwritten in place.
    pub(crate) fn require_own_file(&self) -> Result<(), Error> {
        self.origin.as_ref().map_or(Ok(()), |origin| origin.require_unchanged())
    }

    fn verify_whole(&self, at: usize) -> Result<(), Error> {
        self.verify_units(at, 0..usize::MAX)
    }

    /// Verifies about `bytes` of all that it stores, from `cursor` on: layers, tables, constants, the
    /// graph and the plan. It finds faults that no call has shown, as in rows that nobody reads. It
    /// can run beside calls, and stops early at a fault and at the end of a pass.
    ///
    /// # Errors
    /// [`Error::Fault`] if that part is corrupted. The cursor has moved on all the same.
    /// [`Error::Io`] if the file that it maps was overwritten in place.
    pub fn scrub(&self, cursor: &mut ScrubCursor, bytes: usize) -> Result<(), Error> {
        let (total, mut left) = (self.scrub_ends[self.scrub_ends.len() - 1], bytes);
        loop {
            let position = if cursor.position() < total { cursor.position() } else { 0 };
            let at = self.scrub_ends.partition_point(|&end| end <= position);
            let start = at.checked_sub(1).map_or(0, |before| self.scrub_ends[before]);
            let size = self.stored(at).map_or(1, |(_, stored)| stored.units().1);
            let units = cursor.advance(total, 1, (left / size).min(self.scrub_ends[at] - position));
            left = left.saturating_sub(units.len().saturating_mul(size));
            self.verify_units(at, units.start - start..units.end - start).inspect_err(|_| {
                self.counters.scrub_faults.fetch_add(1, Relaxed);
            })?;
            if units.end == total {
                return self.require_own_file();
            }
            if left < size {
                return Ok(());
            }
        }
    }

    /// Scrubs the whole model.
    ///
    /// # Errors
    /// As for [`Model::scrub`]. The fault has those of all other corrupted parts in
    /// [`others`](Fault::others).
    pub fn verify(&self) -> Result<(), Error> {
        let (mut cursor, mut faults) = (ScrubCursor::new(), Vec::new());
        while cursor.passes() == 0 {
            gather(self.scrub(&mut cursor, usize::MAX), &mut faults)?;
        }
        joined(faults)
    }

    /// Finds all that is corrupted, and restores it from the file that the model was loaded from. It
    /// keeps that file open, so the file may have been renamed, replaced or removed since.
    ///
    /// Without a file it can still make the plan again, and restore one int8 weight for each input of
    /// a layer. Nothing corrupted ever gets a new checksum.
    ///
    /// # Errors
    /// [`Error::Fault`] with what it could not restore; all else is repaired. That includes a row that
    /// [`Model::set_row`] has replaced, since the file has only the old one: set it again.
    /// [`Error::Io`] if the file cannot be read, or was overwritten in place.
    pub fn repair(&mut self) -> Result<Vec<Repair>, Error> {
        let (mut repairs, mut faults, count) = (Vec::new(), Vec::new(), self.parts.len());
        for at in 0..=count {
            let Err(error) = self.verify_whole(at) else { continue };
            let Error::Fault(fault) = error else { return Err(error) };
            match if at < count { self.restore_part(at, &fault) } else { self.restore_graph() } {
                // The file is damaged there too, so the part stays as it is, and fails below.
                Err(Error::Input(error)) if error.kind() == InputErrorKind::Format => {}
                other => other?,
            }
            match self.verify_whole(at) {
                Ok(()) => repairs.push(Repair { name: fault.step, stored_rows: fault.stored_rows }),
                left => gather(left, &mut faults)?,
            }
        }
        let broken =
            (count + 1..self.scrub_ends.len()).filter_map(|at| match self.verify_whole(at) {
                Err(Error::Fault(fault)) => Some(*fault),
                _ => None,
            });
        if let broken @ [_, ..] = &Vec::from_iter(broken)[..] {
            match crate::model::plan(&self.graph, &self.parts, self.kernels, None) {
                Ok((_, plan)) => {
                    self.plan = plan;
                    self.lengths.iter_mut().for_each(Lengths::forget);
                    repairs.extend(
                        broken
                            .iter()
                            .map(|it| Repair { name: it.step.clone(), stored_rows: Vec::new() }),
                    );
                }
                Err(_) => faults.extend_from_slice(broken),
            }
        }
        self.require_own_file()?;
        joined(faults).map(|()| repairs)
    }

    /// Does what it can for a part. The caller verifies it afterwards.
    fn restore_part(&mut self, at: usize, fault: &Fault) -> Result<(), Error> {
        let by = (self.kernels, self.names[at].as_str());
        let (origin, part) = (self.origin.as_ref(), &mut self.parts[at]);
        let reload = match part {
            Part::Layer(layer) => layer.repair().is_err(),
            // If the values have their CRC, it is the sums or the digests that are corrupted.
            Part::Floats(floats) => {
                let rebuilt = floats.portable(by).and_then(|values| floats.rebuilt(by, &values));
                rebuilt.map(|rebuilt| *floats = rebuilt).is_err()
            }
            Part::Table(StoredTable { table, replaced }) if fault.cause == Cause::TableRow => {
                let rows = fault.stored_rows.iter().filter(|row| !replaced.contains(row));
                return origin
                    .map_or(Ok(()), |origin| origin.restore_rows(at, table, rows.copied()));
            }
            Part::Table(stored) => stored.replaced.is_empty(),
        };
        if let Some(origin) = origin.filter(|_| reload) {
            *part = origin.reload(at, self.options)?;
        }
        Ok(())
    }

    fn restore_graph(&mut self) -> Result<(), Error> {
        if let Some(origin) = &self.origin {
            self.graph = origin.graph(self.kernels)?;
        }
        Ok(())
    }

    /// The bytes of a table's row, verified: what a healthy replica gives to [`Model::set_row`].
    ///
    /// # Errors
    /// If there is no such table or row, or it is corrupted.
    pub fn row(&self, table: &str, row: usize) -> Result<&[u8], Error> {
        let Part::Table(stored) = &self.parts[self.part_named(table)?] else {
            return Err(no_table(table));
        };
        stored.table.row(row).map_err(|error| Error::of_part(table, error))
    }

    /// Replaces a table's row by its bytes in the table's format, and protects it. The file that the
    /// model was loaded from stays as it is, and so does every other process's model.
    ///
    /// # Errors
    /// If there is no such table or row, or `bytes` is not one row.
    pub fn set_row(&mut self, table: &str, row: usize, bytes: &[u8]) -> Result<(), Error> {
        self.replace_row(table, row, |table| table.set_row(row, bytes))
    }

    /// Quantizes or rounds `values`, and replaces a table's row by them.
    ///
    /// # Errors
    /// As for [`Model::set_row`] and [`abft_ops::quantize_rows`].
    pub fn set_row_f32(&mut self, table: &str, row: usize, values: &[f32]) -> Result<(), Error> {
        self.replace_row(table, row, |table| table.set_row_f32(row, values))
    }

    fn replace_row(
        &mut self,
        name: &str,
        row: usize,
        write: impl FnOnce(&mut abft_ops::EmbeddingBag<'static>) -> Result<(), abft_ops::Error>,
    ) -> Result<(), Error> {
        let at = self.part_named(name)?;
        let Part::Table(stored) = &mut self.parts[at] else { return Err(no_table(name)) };
        write(&mut stored.table).map_err(|error| Error::of_part(name, error))?;
        if self.origin.is_some() {
            stored.replaced.insert(row);
        }
        Ok(())
    }
}

pub(crate) fn no_table(name: &str) -> Error {
    invalid!(Value, "{name:?} is no table")
}

/// Adds a fault to `faults`, and passes any other error on.
fn gather(result: Result<(), Error>, faults: &mut Vec<Fault>) -> Result<(), Error> {
    match result {
        Err(Error::Fault(fault)) => faults.push(*fault),
        other => other?,
    }
    Ok(())
}

/// The first of `faults` with the others in it, if there is one.
fn joined(faults: Vec<Fault>) -> Result<(), Error> {
    let mut faults = faults.into_iter();
    faults.next().map_or(Ok(()), |first| Err(Fault { others: faults.collect(), ..first }.into()))
}
