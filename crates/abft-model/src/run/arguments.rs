//! Validates the arguments of a call against the plan. Only the ids are left to the steps.

use super::Arguments;
use crate::error::{ensure, grow, invalid};
use crate::program::{Holds, InputRule, Names, OutputRule, Program};
use crate::tensor::Values;
use crate::{Error, Tensor};
use abft_kernels::Kernels;
use abft_kernels::pool::plumbing::Ints;

impl Arguments<'_, '_, '_> {
    /// A number that changes with any one address or length of the caller's lists.
    #[inline]
    pub(super) fn places(&self) -> usize {
        let inputs = self.inputs.iter().map(|(_, tensor)| tensor.place());
        let outputs = self.outputs.iter().map(|(_, values)| (values.as_ptr().addr(), values.len()));
        inputs
            .chain(outputs)
            .fold(0, |sum, (address, len)| sum.rotate_left(5) ^ address ^ len.rotate_left(19))
    }

    /// A digest of the values of all inputs.
    pub(super) fn digest(&self, kernels: Kernels) -> u32 {
        self.inputs.iter().fold(!0, |digest, (_, tensor)| kernels.digest(digest, tensor.bytes()))
    }
}

/// The error for a name that the model does not have.
#[cold]
fn unknown(program: Program<'_>, (what, names): (&str, &Names), name: &str) -> Error {
    const SHOWN: usize = 12;
    let count = names.sorted.len as usize;
    let known = Vec::from_iter((0..count.min(SHOWN)).map(|at| program.name(names, at)));
    let more = if count > SHOWN { format!(" and {} more", count - SHOWN) } else { String::new() };
    invalid!(Value, "the model has no {what} {name:?}; it has {known:?}{more}")
}

/// Finds each of the model's inputs among the caller's, checks its type and its size, and returns
/// the number of requests.
#[inline]
pub(super) fn bind(
    program: Program<'_>,
    inputs: &[(&str, Tensor<'_>)],
    order: &mut Vec<u32>,
) -> Result<usize, Error> {
    const MISSING: u32 = u32::MAX;
    let (rules, names) = (program.inputs(), &program.header().input_names);
    grow(order, rules.len())?;
    let order = &mut order[..rules.len()];
    order.fill(MISSING);
    for (position, &(name, _)) in inputs.iter().enumerate() {
        let input = program
            .find(names, name, position)
            .ok_or_else(|| unknown(program, ("input", names), name))?;
        ensure!(order[input] == MISSING, Value, "input {name:?} is given twice");
        order[input] = position as u32;
    }
    let mut batch = None;
    for (input, (rule, &position)) in rules.iter().zip(&*order).enumerate() {
        ensure!(position != MISSING, Value, "input {:?} is missing", program.name(names, input));
        let (name, tensor) = &inputs[position as usize];
        if Holds::of(rule.holds) == Holds::JaggedWeights {
            let ((ids, of), len) = (&inputs[order[rule.ids as usize] as usize], tensor.len());
            ensure!(
                len == of.len(),
                Shape,
                "input {name:?} has {len} weights for the {} ids of {ids:?}",
                of.len()
            );
        }
        let Some(own) = requests(rule, name, tensor)? else { continue };
        let (first, count) = *batch.get_or_insert((name, own));
        ensure!(
            own == count,
            Shape,
            "input {name:?} has {own} requests, but {first:?} has {count}"
        );
    }
    Ok(batch.map_or(0, |(_, count)| count))
}

/// The requests of one input, if its size shows them.
#[inline]
fn requests(rule: &InputRule, name: &str, tensor: &Tensor<'_>) -> Result<Option<usize>, Error> {
    let (holds, len, size) = (Holds::of(rule.holds), tensor.len(), rule.size as usize);
    let floats = matches!(holds, Holds::Floats | Holds::JaggedWeights);
    let (found, wanted) = (tensor.type_name(), if floats { "f32" } else { "i64 or i32" });
    ensure!(
        floats == matches!(tensor.values, Values::Floats(_)),
        Value,
        "input {name:?} is {found}, expected {wanted}"
    );
    if let Some(shape) = tensor.shape {
        let rank = if matches!(holds, Holds::Floats | Holds::Ids) { rule.shape.len() } else { 0 };
        let own =
            rule.shape[..rank].iter().take_while(|&&size| size > 0).map(|&size| size as usize);
        if !shape.get(1..).is_some_and(|rest| rest.iter().copied().eq(own.clone())) {
            let first = if rank > 0 { "batch" } else { "length" };
            let rest = String::from_iter(own.map(|size| format!(", {size}")));
            return Err(invalid!(
                Shape,
                "input {name:?} has the shape {shape:?}, expected [{first}{rest}]"
            ));
        }
        let fits = shape.iter().try_fold(1_usize, |len, &size| len.checked_mul(size)) == Some(len);
        ensure!(fits, Shape, "input {name:?} has {len} values for the shape {shape:?}");
    }
    let extra = match holds {
        Holds::JaggedIds | Holds::JaggedWeights => return Ok(None),
        Holds::Offsets => 1,
        _ => 0,
    };
    let (whole, more) =
        (len >= extra && (len - extra).is_multiple_of(size), ["", ", and one more"][extra]);
    ensure!(
        whole,
        Shape,
        "input {name:?} has {len} values, expected {size} for each request{more}"
    );
    Ok(Some((len - extra) / size))
}

/// The rule of the output at `position` of the caller's list, which must have room for `batch` requests.
#[inline]
pub(super) fn output<'a>(
    program: Program<'a>,
    (position, name, len): (usize, &str, usize),
    batch: usize,
) -> Result<&'a OutputRule, Error> {
    let names = &program.header().output_names;
    let output = program
        .find(names, name, position)
        .ok_or_else(|| unknown(program, ("output", names), name))?;
    let rule = &program.outputs()[output];
    let fits = batch.checked_mul(rule.size as usize) == Some(len);
    ensure!(
        fits,
        Shape,
        "output {name:?} has room for {len} values, expected {batch} requests of {}",
        rule.size
    );
    Ok(rule)
}

/// The inputs that divide ids into bags, each with its rule and the number of those ids.
#[inline]
fn divisions<'a>(
    program: Program<'a>,
    inputs: &'a [(&'a str, Tensor<'a>)],
    order: &'a [u32],
) -> impl Iterator<Item = (&'a InputRule, &'a str, Ints<'a>, usize)> {
    let all = program.inputs().iter().zip(order);
    all.filter(|(rule, _)| {
        matches!(Holds::of(rule.holds), Holds::Offsets | Holds::Starts | Holds::Lengths)
    })
    .map(|(rule, &at)| {
        let (name, tensor) = &inputs[at as usize];
        (rule, *name, tensor.ints(), inputs[order[rule.ids as usize] as usize].1.len())
    })
}

/// The first of `values`, with its position, for which `is_right` returns false.
#[inline(always)]
fn find_wrong(
    values: Ints<'_>,
    mut is_right: impl FnMut(usize, i64) -> bool,
) -> Option<(usize, i64)> {
    match values {
        Ints::I32(all) => {
            all.iter().map(|&it| it.into()).enumerate().find(|&(at, it)| !is_right(at, it))
        }
        Ints::I64(all) => all.iter().copied().enumerate().find(|&(at, it)| !is_right(at, it)),
    }
}

/// Checks that the bags of each jagged input take all its ids in order. It writes the `offsets` that
/// stand for lengths, because a slice must find its bags without reading all before them.
#[inline]
pub(super) fn divide(
    (program, batch): (Program<'_>, usize),
    (inputs, order): (&[(&str, Tensor<'_>)], &[u32]),
    offsets: &mut Vec<i64>,
) -> Result<(), Error> {
    grow(offsets, (program.header().length_features as usize).saturating_mul(batch + 1))?;
    for (rule, name, values, ids) in divisions(program, inputs, order) {
        let (holds, ids, mut end) = (Holds::of(rule.holds), ids as i64, 0);
        if holds == Holds::Lengths {
            let own = &mut offsets[rule.before as usize * (batch + 1)..][..=values.len()];
            own[0] = 0;
            let wrong = find_wrong(values, |bag, len| {
                let fits = (0..=ids - end).contains(&len);
                end += if fits { len } else { 0 };
                own[bag + 1] = end;
                fits
            });
            if let Some((bag, len)) = wrong {
                let left = ids - end;
                return Err(invalid!(
                    Offsets,
                    "input {name:?} has the length {len} at position {bag}, but {left} ids are left"
                ));
            }
        } else {
            let rises = |at, offset| {
                let fits = offset >= end && offset <= if at == 0 { 0 } else { ids };
                end = if fits { offset } else { end };
                fits
            };
            if let Some((at, offset)) = find_wrong(values, rises) {
                let most = if at == 0 { 0 } else { ids };
                return Err(invalid!(
                    Offsets,
                    "input {name:?} has the offset {offset} at position {at}, outside {end}..={most}"
                ));
            }
        }
        let open = holds == Holds::Starts && batch > 0;
        ensure!(
            open || end == ids,
            Offsets,
            "the bags of input {name:?} end at {end}, but there are {ids} ids"
        );
    }
    Ok(())
}

/// Whether `offsets` are still what [`divide`] has written.
#[inline]
pub(super) fn offsets_are_true(
    (program, batch): (Program<'_>, usize),
    (inputs, order): (&[(&str, Tensor<'_>)], &[u32]),
    offsets: &[i64],
) -> bool {
    program.header().length_features == 0
        || divisions(program, inputs, order)
            .filter(|it| Holds::of(it.0.holds) == Holds::Lengths)
            .all(|(rule, _, lengths, _)| {
                let own = &offsets[rule.before as usize * (batch + 1)..][..=lengths.len()];
                own[0] == 0
                    && find_wrong(lengths, |bag, len| own[bag + 1].wrapping_sub(own[bag]) == len)
                        .is_none()
            })
}
