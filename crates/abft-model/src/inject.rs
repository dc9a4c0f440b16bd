//! Fault injection, for drills and for testing that checks and alerts work. Without the `inject`
//! feature none of it is compiled in.
//!
//! No flip reaches the model's file or another process.

use crate::error::{ensure, invalid};
use crate::maintain::no_table;
use crate::part::Part;
use crate::program::Head;
use crate::{Error, Model};
use abft_ops::plumbing;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

fn flip(bytes: &mut [u8], byte: usize, mask: u8) -> Result<(), Error> {
    let len = bytes.len();
    *bytes.get_mut(byte).ok_or_else(|| invalid!(Index, "byte {byte} is outside 0..{len}"))? ^= mask;
    Ok(())
}

/// Flips the bits of `mask` in a layer's weight from `input` to `output`. An int8 weight has only the
/// low eight.
///
/// # Errors
/// If there is no such layer or weight, or the mask has bits that the weight lacks.
pub fn flip_weight(
    model: &mut Model,
    layer: &str,
    output: usize,
    input: usize,
    mask: u32,
) -> Result<(), Error> {
    let (at, outside) = (model.part_named(layer)?, |n, k| {
        invalid!(Index, "weight [{output}, {input}] is outside [{n}, {k}]")
    });
    match &mut model.parts[at] {
        Part::Layer(linear) => {
            let mask = u8::try_from(mask).map_err(|_| {
                invalid!(Value, "the mask is {mask:#x}, but an int8 weight has 8 bits")
            })?;
            let (n, k) = (linear.n(), linear.k());
            plumbing::flip_weight(linear, output, input, mask)
                .then_some(())
                .ok_or_else(|| outside(n, k))
        }
        Part::Floats(floats) if let Some(shape) = floats.layer => {
            if output >= shape.n || input >= shape.k {
                return Err(outside(shape.n, shape.k));
            }
            bytemuck::cast_slice_mut::<u8, u32>(floats.data.bytes_mut())
                [shape.weight_place(output, input)] ^= mask;
            Ok(())
        }
        _ => Err(invalid!(Value, "{layer:?} is no layer")),
    }
}

/// Flips the bits of `mask` in one byte of a table's row, or of the check word behind it.
///
/// # Errors
/// If there is no such table, row or byte, or the table borrows its rows.
pub fn flip_row(
    model: &mut Model,
    table: &str,
    row: usize,
    byte: usize,
    mask: u8,
) -> Result<(), Error> {
    let at = model.part_named(table)?;
    let Part::Table(stored) = &mut model.parts[at] else { return Err(no_table(table)) };
    flip(
        plumbing::stored_row(&mut stored.table, row)
            .map_err(|error| Error::of_part(table, error))?,
        byte,
        mask,
    )
}

/// Long-lived memory of a model, other than its int8 weights and its tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Region<'a> {
    /// The plan, with the scales and zero points of the activations.
    Plan,
    /// The plan for this length, once a call has had it.
    PlanAt(usize),
    /// The graph, which only saving, repairing and planning for a new length read.
    Graph,
    /// The constant of this name, or this float layer with its checksums and its padding.
    Floats(&'a str),
    /// What the first step of this int8 layer has made of its scales and its bias.
    Factors(&'a str),
}

/// The bytes of a region, to corrupt at will.
///
/// # Errors
/// If the model has no such region.
pub fn bytes<'m>(model: &'m mut Model, region: Region<'_>) -> Result<&'m mut [u8], Error> {
    let found = match region {
        Region::Plan => Some(&mut model.plan.words),
        Region::PlanAt(length) if Some(length) == model.max_length() => Some(&mut model.plan.words),
        Region::PlanAt(length) => model.lengths.as_mut().and_then(|it| it.words_mut(length)),
        Region::Graph => Some(&mut model.graph),
        Region::Floats(name) => {
            let at = model.part_named(name)?;
            if let Part::Floats(floats) = &mut model.parts[at] {
                Some(&mut floats.data)
            } else {
                None
            }
        }
        Region::Factors(name) => {
            let at = model.part_named(name)?;
            let step = model.plan.factor_parts.iter().position(|&part| part == at);
            step.map(|step| &mut model.plan.factors[step])
        }
    };
    found
        .map(|stored| stored.bytes_mut())
        .ok_or_else(|| invalid!(Value, "the model has no {region:?}"))
}

/// A flip in the outputs of a step.
#[derive(Debug)]
pub(crate) struct Strike {
    step: usize,
    request: usize,
    byte: usize,
    mask: u8,
    left: AtomicUsize,
}

impl Strike {
    /// Flips the bits, if this step has just written that request.
    pub(crate) fn land(&self, head: &Head, requests: Range<usize>, out: &mut [u8]) {
        if head.entry.subject as usize == self.step
            && requests.contains(&self.request)
            && self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
        {
            let (row, column) = (self.byte / head.width as usize, self.byte % head.width as usize);
            out[(self.request - requests.start) * head.out.pitch as usize
                + row * head.stride as usize
                + column] ^= self.mask;
        }
    }
}

/// Makes the next `times` runs of a step flip the bits of `mask` in one byte of a request's outputs, as
/// a faulty core would. `step` is a position in [`Model::steps`]. It replaces any earlier such flip.
///
/// # Errors
/// If there is no such step or byte.
pub fn flip_output(
    model: &mut Model,
    step: usize,
    (request, byte): (usize, usize),
    mask: u8,
    times: usize,
) -> Result<(), Error> {
    let count = model.steps().len();
    let len = model
        .steps()
        .get(step)
        .ok_or_else(|| invalid!(Index, "step {step} is outside 0..{count}"))?
        .output_bytes;
    ensure!(byte < len, Index, "byte {byte} is outside 0..{len}");
    model.strike = Some(Strike { step, request, byte, mask, left: times.into() });
    Ok(())
}
