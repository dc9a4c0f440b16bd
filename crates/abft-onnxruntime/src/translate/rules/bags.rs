//! The `Loop` that `nn.EmbeddingBag` is exported as, and the offsets that lead to it.

use super::Call;
use super::body::{Case, Inner, Number, Round};
use super::reductions::without;
use crate::onnx::{Attribute, Graph, Size, Type};
use crate::translate::finish::Role;
use crate::translate::net::Net;
use crate::translate::value::{Batch, Bounds, Kind, Tensor, Value};
use crate::translate::weights::{Change, Recipe};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::{Binary, Division, InputSpec, Op, Reduction};

const OTHER_LOOP: &str = "it does not pool bags as nn.EmbeddingBag does without padding_idx";

/// `value`, if it can be the starts of bags.
fn bounds(net: &Net<'_>, value: &Value<'_>) -> Option<Bounds> {
    match value {
        Value::Bounds(bounds) => Some(*bounds),
        Value::Tensor(it @ Tensor { kind: Kind::Int { .. }, .. }) if it.shape == [1] => {
            Some(Bounds { source: net.vector(it.node)?, len: None, skipped: 0, end: None })
        }
        _ => None,
    }
}

/// The concatenation of `parts`, if they are the starts of bags and the end of the last.
pub fn closed<'a>(net: &Net<'a>, parts: &[Value<'a>]) -> Option<Value<'a>> {
    let [starts, Value::Constant(end)] = parts else { return None };
    let (starts, &[end]) = (bounds(net, starts).filter(|it| it.end.is_none())?, &end.sizes()?[..])
    else {
        return None;
    };
    Some(Value::Bounds(Bounds { end: Some(end), ..starts }))
}

/// `value` without its first, if it can be the starts of bags.
pub fn after_first<'a>(net: &Net<'a>, value: &Value<'a>) -> Option<Value<'a>> {
    bounds(net, value).map(|it| Value::Bounds(Bounds { skipped: it.skipped + 1, ..it }))
}

pub fn empty_sequence<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require!(Type::of(call.int("dtype", 1)) == Type::F32, "it holds another type than float32");
    Ok(Value::Sequence(None))
}

pub fn join_sequence<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    match (call.input(0)?, call.int("axis", 0), call.int("new_axis", 0)) {
        (Value::Sequence(Some(bags)), 0, 0) => Ok(bags.clone().into()),
        _ => decline!("it does not join the results of a loop over bags"),
    }
}

/// What a round gives for its bag. It also makes sure that the loop has a round for each bag.
fn round<'r, 'a>(
    mut round: Round<'r, 'a>,
    call: &Call<'r, 'a>,
    body: &'r Graph<'a>,
) -> Outcome<(usize, Inner<'a>)> {
    let mut given = vec![Inner::Number(Number::ROUND), Inner::Truth(true)];
    for at in 2..call.inputs.len() {
        given.push(match call.input(at)? {
            Value::Sequence(None) => Inner::Sequence(None),
            Value::Constant(counter) if counter.ints().is_some_and(|it| it == [0]) => {
                Inner::Number(Number::ROUND)
            }
            _ => decline!("{OTHER_LOOP}"),
        });
    }
    round.values.extend(call.captures.iter().map(|(&name, it)| (name, Inner::Outer(it.clone()))));
    round.values.extend(body.inputs.iter().map(String::as_str).zip(given.iter().cloned()));
    let results = round.run(body)?;
    let (is_counted, goes_on) =
        (call.optional(0).is_some(), results.first().and_then(|it| round.truth(it)));
    require!(
        goes_on == Some(!round.case.is_last) || is_counted && goes_on == Some(true),
        "{OTHER_LOOP}"
    );

    let mut pooled = Vec::new();
    for (at, result) in results.into_iter().enumerate().skip(1) {
        match (given.get(at + 1), result) {
            (Some(Inner::Number(_)), Inner::Number(next))
                if next == Number::ROUND.plus(1, Number::ONE) => {}
            (Some(Inner::Sequence(_)), Inner::Sequence(Some(item))) => pooled.push((at - 1, *item)),
            (None, item) => pooled.push((at - 1, item)),
            _ => decline!("{OTHER_LOOP}"),
        }
    }
    let Ok([only]) = <[_; 1]>::try_from(pooled) else { decline!("{OTHER_LOOP}") };
    Ok(only)
}

/// The number of rounds, as the loop's inputs give it.
fn rounds(call: &Call<'_, '_>) -> Option<Size> {
    let is_true =
        |it: &Value<'_>| it.constant().and_then(|it| it.ints()).is_some_and(|it| it == [1]);
    match (call.optional(0), call.optional(1)) {
        (None, Some(Value::IsPositive(count))) => Some(*count),
        (Some(Value::Constant(count)), condition)
            if count.len() == 1 && condition.is_none_or(is_true) =>
        {
            count.size(0)
        }
        _ => None,
    }
}

pub fn pool<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Vec<Value<'a>>> {
    let (Some(Attribute::Graph(body)), Some(count)) = (call.attribute("body"), rounds(call)) else {
        decline!("{OTHER_LOOP}, or its batch size is fixed")
    };
    let mut sizes = call.captures.values().filter_map(|it| it.constant()?.sizes()).flatten();
    require!(sizes.all(|it| it.has_length == 0), "{OTHER_LOOP}");
    let len = call
        .captures
        .values()
        .find_map(|it| if let Value::Bounds(it) = it { it.len } else { None });
    let fits = count.factor == 1 && (count.rest == 0 || count.rest == -1 && len.is_none());
    require!(fits, "{OTHER_LOOP}, or its batch size is fixed");
    let (offsets, mut counted, mut found) = ((count.source, -count.rest), Vec::new(), None);
    let cases = [(false, false), (true, false), (false, true), (true, true)];
    for (is_last, is_empty) in cases.into_iter().filter(|it| len.is_none() || !it.1) {
        let case = Case { len, offsets, is_last, is_empty };
        let own = Round { net, case, values: <_>::default(), counted: &mut counted };
        match round(own, call, body)? {
            (at, Inner::Pooled(rows, function, keeps)) => {
                let own = (at, rows, function, keeps);
                require!(*found.get_or_insert_with(|| own.clone()) == own, "{OTHER_LOOP}");
            }
            (_, Inner::Outer(Value::Constant(it)))
                if is_empty && it.floats().iter().all(|&it| it == 0.0) => {}
            _ => decline!("{OTHER_LOOP}"),
        }
    }
    let Some((at, rows, function, keeps)) = found else { decline!("{OTHER_LOOP}") };
    let is_sequence = at + 2 < call.inputs.len();
    require!(keeps == is_sequence && rows.kind == Kind::Float, "{OTHER_LOOP}");
    let bags = match len {
        Some(_) => {
            let apart = Tensor { shape: [&[1], &rows.shape[..]].concat(), ..rows };
            without(net.reduce(function, &apart, 1)?, &[1])
        }
        None => {
            let node = jagged(net, (rows.node, function), offsets, &counted)?;
            let source = if count.rest == 0 { count.source } else { net.bags_of(count.source) };
            Tensor { node, batch: Batch::first(source), ..rows }
        }
    };
    let mut results = vec![Value::Missing; at];
    results.push(if is_sequence { Value::Sequence(Some(bags)) } else { bags.into() });
    Ok(results)
}

/// The node that pools `rows` by the source `offsets`. They must be those of a table at the ids of an
/// input. What is done to each of their values on the way is done to the table instead.
fn jagged(
    net: &mut Net<'_>,
    (mut rows, function): (usize, Reduction),
    (offsets, more): (usize, i64),
    counted: &[usize],
) -> Outcome<usize> {
    require!(function != Reduction::Max, "it takes the maximum of jagged bags");
    let (mut weights, mut changes) = (None, Vec::new());
    let (part, ids) = loop {
        rows = match (net.before_rounding(rows), net.op(net.unshaped(rows))) {
            (Some((exact, coding)), _) => {
                changes.insert(0, Change::Round(coding));
                exact
            }
            (_, &Op::Binary { function: Binary::Mul, a, b })
                if let Some(factor) = net.scalar(b) =>
            {
                changes.insert(0, Change::Times(factor));
                a
            }
            (_, &Op::Binary { function: Binary::Mul, a, b })
                if changes.is_empty() && weights.is_none() && net.vector(b).is_some() =>
            {
                weights = net.vector(b);
                a
            }
            (_, &Op::Embedding { part, ids, .. }) if let Some(ids) = net.vector(ids) => {
                break (part, ids);
            }
            _ => decline!("its jagged ids or their weights are not inputs as they are"),
        };
    };
    let is_of_ids = |&it: &usize| it == ids || Some(it) == weights;
    require!(ids != offsets && counted.iter().all(is_of_ids), "{OTHER_LOOP}");
    let Recipe::Table(mut table) = net.recipes[part].clone() else { decline!("{OTHER_LOOP}") };
    table.changes = changes;
    let (count, part) = (table.rows.shape[0], net.part(Recipe::Table(table))?);
    let ids = net.feed(ids, Role::Ids(count), InputSpec::JaggedIds)?;
    let division = if more == 1 { Division::Offsets } else { Division::Starts };
    let bags = net.feed(
        offsets,
        Role::Offsets(more as usize),
        InputSpec::Bags { ids, division, features: 1 },
    )?;
    let weights = weights
        .map(|it| net.feed(it, Role::Weights, InputSpec::JaggedWeights { ids }))
        .transpose()?;
    let mean = function == Reduction::Mean;
    net.add(Op::JaggedBag { part, bags, feature: 0, weights, padding: None, mean })
}
