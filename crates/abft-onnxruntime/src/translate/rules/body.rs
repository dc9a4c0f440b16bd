//! Reads the body of a `Loop` over bags, to find what one round computes.
//!
//! Exporters spell `nn.EmbeddingBag` in many ways, so no spelling is matched. The body is run on
//! unknowns instead: once for each [`Case`], in which every branch that it takes can be decided.

use super::Call;
use super::call::place;
use crate::onnx::{Attribute, Graph, Node, Size, Type};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Bounds, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::Reduction;
use std::cmp::Ordering;
use std::collections::HashMap;

/// An integer, as its factors of 1 and of five unknowns that are never negative.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number([i128; 6]);

impl Number {
    pub const ONE: Self = Self::unit(0);
    /// The number of this round.
    pub const ROUND: Self = Self::unit(1);
    /// The rounds after the next one.
    const LATER: Self = Self::unit(2);
    /// The ids before this bag, those in it but one, and those after it.
    const BEFORE: Self = Self::unit(3);
    const MORE: Self = Self::unit(4);
    const AFTER: Self = Self::unit(5);
    const ZERO: Self = Self([0; 6]);

    const fn unit(at: usize) -> Self {
        let mut factors = [0; 6];
        factors[at] = 1;
        Self(factors)
    }

    /// `self + times·other`.
    pub fn plus(self, times: i64, other: Self) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at].saturating_add(other.0[at].saturating_mul(times.into()))
        }))
    }

    /// How it compares with 0, if the unknowns do not matter.
    fn sign(self) -> Option<Ordering> {
        let sign = self.0[0].cmp(&0);
        self.0.iter().all(|it| *it == 0 || it.cmp(&0) == sign).then_some(sign)
    }
}

/// The bags of a loop, and which of them a round has.
#[derive(Clone, Copy)]
pub struct Case {
    /// The length of every bag, unless they are jagged.
    pub len: Option<usize>,
    /// The source with the offsets of jagged bags, and 1 if it also has the end of the last.
    pub offsets: (usize, i64),
    pub is_last: bool,
    pub is_empty: bool,
}

impl Case {
    fn bags(self) -> Number {
        let so_far = Number::ROUND.plus(1, Number::ONE);
        if self.is_last { so_far } else { so_far.plus(1, Number::ONE).plus(1, Number::LATER) }
    }

    /// Where the bag starts and ends, and the number of all ids.
    fn places(self) -> [Number; 3] {
        if let Some(len) = self.len {
            let rounds = [Number::ROUND, Number::ROUND.plus(1, Number::ONE), self.bags()];
            return rounds.map(|it| Number::ZERO.plus(len as i64, it));
        }
        let end = Number::BEFORE.plus((!self.is_empty).into(), Number::ONE.plus(1, Number::MORE));
        [Number::BEFORE, end, end.plus((!self.is_last).into(), Number::AFTER)]
    }
}

/// A value in a round.
#[derive(Clone, Debug)]
pub enum Inner<'a> {
    Outer(Value<'a>),
    Number(Number),
    Truth(bool),
    /// This bag's part of a tensor that has a row for each id.
    Rows(Tensor),
    /// Those rows reduced, and whether their axis is kept.
    Pooled(Tensor, Reduction, bool),
    /// The sequence of the earlier rounds, and perhaps one more item.
    Sequence(Option<Box<Self>>),
}

pub struct Round<'r, 'a> {
    pub net: &'r mut Net<'a>,
    pub case: Case,
    pub values: HashMap<&'r str, Inner<'a>>,
    /// The sources whose size was taken for the number of jagged ids.
    pub counted: &'r mut Vec<usize>,
}

impl<'r, 'a> Round<'r, 'a> {
    /// The outputs of a body or of a branch, whose inputs must be among the values.
    pub fn run(&mut self, graph: &'r Graph<'a>) -> Outcome<Vec<Inner<'a>>> {
        for node in graph.order().into_iter().map(|at| &graph.nodes[at]) {
            let given =
                |name: &String| (!name.is_empty()).then(|| self.get(graph, name)).transpose();
            let inputs = node.inputs.iter().map(given).collect::<Outcome<Vec<_>>>()?;
            let results = self.node(node, &inputs)?;
            self.values.extend(node.outputs.iter().map(String::as_str).zip(results));
        }
        graph.outputs.iter().map(|name| self.get(graph, name)).collect()
    }

    fn get(&self, graph: &Graph<'a>, name: &str) -> Outcome<Inner<'a>> {
        match (graph.constants.get(name), self.values.get(name)) {
            (Some(array), _) => Ok(Inner::Outer(array.clone().into())),
            (None, Some(value)) => Ok(value.clone()),
            (None, None) => decline!("its body reads {name:?}, which is not known"),
        }
    }

    fn of_size(&mut self, size: Size) -> Number {
        let (offsets, more) = self.case.offsets;
        let unit = if self.case.len.is_some() || size.factor == 0 || size.source == offsets {
            self.case.bags().plus(more, Number::ONE)
        } else {
            self.counted.push(size.source);
            self.case.places()[2]
        };
        Number::ZERO.plus(size.rest, Number::ONE).plus(size.factor, unit)
    }

    pub fn number(&mut self, value: &Inner<'a>) -> Option<Number> {
        match value {
            Inner::Number(number) => Some(*number),
            Inner::Outer(Value::Constant(it)) if it.len() == 1 => {
                Some(self.of_size(it.sizes()?[0]))
            }
            _ => None,
        }
    }

    pub fn truth(&mut self, value: &Inner<'a>) -> Option<bool> {
        if let Inner::Truth(truth) = value {
            Some(*truth)
        } else {
            Some(self.number(value)?.sign()?.is_ne())
        }
    }

    /// The start or the end of this bag, if `bounds` has that at `index`.
    fn bound(&mut self, bounds: &Value<'a>, index: Number) -> Option<Number> {
        let ((offsets, more), [start, end, all]) = (self.case.offsets, self.case.places());
        let bounds = match bounds {
            Value::Bounds(bounds) => *bounds,
            Value::Tensor(it) => {
                Bounds { source: self.net.vector(it.node)?, len: None, skipped: 0, end: None }
            }
            _ => return None,
        };
        let is_own =
            bounds.len == self.case.len && (bounds.len.is_some() || bounds.source == offsets);
        let has_end = more == 1 || bounds.end.is_some_and(|size| self.of_size(size) == all);
        match index.plus(bounds.skipped, Number::ONE).plus(-1, Number::ROUND) {
            Number::ZERO if is_own => Some(start),
            Number::ONE if is_own && has_end => Some(end),
            _ => None,
        }
    }

    fn slice(&mut self, x: &Value<'a>, [from, to]: [Number; 2]) -> Option<Inner<'a>> {
        let [start, end, _] = self.case.places();
        match x {
            Value::Tensor(tensor) if [from, to] == [start, end] => {
                let Batch::Along { axis: 0, before: 1, source } = tensor.batch else { return None };
                self.counted.push(source);
                (tensor.shape[0] == self.case.len.unwrap_or(1)).then(|| Inner::Rows(tensor.clone()))
            }
            _ => self.bound(x, from).filter(|_| to == from.plus(1, Number::ONE)).map(Inner::Number),
        }
    }

    fn node(
        &mut self,
        node: &'r Node<'a>,
        inputs: &[Option<Inner<'a>>],
    ) -> Outcome<Vec<Inner<'a>>> {
        let outer = |it: &Option<Inner<'a>>| match it {
            Some(Inner::Outer(value)) => Some(value.clone()),
            Some(Inner::Rows(tensor)) => Some(tensor.clone().into()),
            _ => None,
        };
        let (call, operator) =
            (Call::new(node, inputs.iter().map(outer).collect()), &*node.operator);
        let first = inputs.first().and_then(Option::as_ref);
        if operator == "If"
            && let Some(truth) = first.and_then(|it| self.truth(it))
            && let Some(Attribute::Graph(branch)) =
                call.attribute(if truth { "then_branch" } else { "else_branch" })
        {
            return self.run(branch);
        }
        if let Some(result) = self.special(&call, inputs)? {
            return Ok(vec![result]);
        }

        // These treat each row alike, so they can be applied to the rows of all bags at once.
        let acts_on_rows = matches!(
            operator,
            "Mul" | "Unsqueeze" | "Cast" | "DequantizeLinear" | "QuantizeLinear"
        ) || operator == "Gather" && matches!(first, Some(Inner::Outer(_)));
        let is_rows = |it: &Inner<'_>| matches!(it, Inner::Rows(_));
        let has_rows = inputs.iter().flatten().any(is_rows);
        let fits = |it: &Inner<'_>| match it {
            Inner::Outer(value) => !has_rows || value.constant().is_some(),
            _ => acts_on_rows && is_rows(it),
        };
        require!(
            inputs.iter().flatten().all(fits),
            "its body has a {operator} that is no part of pooling a bag"
        );
        let wrap = |value| match value {
            Value::Tensor(rows) if has_rows && rows.batch.axis() == Some(0) => {
                Ok(Inner::Rows(rows))
            }
            _ if has_rows => decline!("its body moves the rows of a bag"),
            value => Ok(Inner::Outer(value)),
        };
        call.apply(super::of(operator)?, self.net)?.into_iter().map(wrap).collect()
    }

    /// The result of a node that depends on the round, if we know that node.
    fn special(
        &mut self,
        call: &Call<'_, 'a>,
        inputs: &[Option<Inner<'a>>],
    ) -> Outcome<Option<Inner<'a>>> {
        let numbers = Vec::from_iter(inputs.iter().map(|it| self.number(it.as_ref()?)));
        let number = |at: usize| numbers.get(at).copied().flatten();
        let (Some(Some(first)), operator) = (inputs.first(), &*call.node.operator) else {
            return Ok(None);
        };
        let reduction = match operator {
            "ReduceSum" => Some(Reduction::Sum),
            "ReduceMean" => Some(Reduction::Mean),
            "ReduceMax" => Some(Reduction::Max),
            _ => None,
        };
        let to = Type::of(call.int("to", 0));
        Ok(match (operator, first, number(0), number(1)) {
            ("Identity", ..) | ("Cast", Inner::Pooled(..), ..)
                if matches!(to, Type::F32 | Type::Other(0)) =>
            {
                Some(first.clone())
            }
            ("Cast", Inner::Truth(_), ..) if to == Type::Bool => Some(first.clone()),
            ("Cast", Inner::Number(_), ..) if matches!(to, Type::I32 | Type::I64 | Type::F32) => {
                Some(first.clone())
            }
            ("CastLike", _, Some(own), _)
                if matches!(inputs[1], Some(Inner::Number(_) | Inner::Pooled(..))) =>
            {
                Some(Inner::Number(own))
            }
            ("Reshape" | "Unsqueeze" | "Squeeze", Inner::Number(_), ..) => Some(first.clone()),
            ("Add", _, Some(a), Some(b)) => Some(Inner::Number(a.plus(1, b))),
            ("Sub", _, Some(a), Some(b)) => Some(Inner::Number(a.plus(-1, b))),
            ("Equal", _, Some(a), Some(b)) => {
                a.plus(-1, b).sign().map(|it| Inner::Truth(it.is_eq()))
            }
            ("Less", _, Some(a), Some(b)) => {
                a.plus(-1, b).sign().map(|it| Inner::Truth(it.is_lt()))
            }
            ("Greater", _, Some(a), Some(b)) => {
                a.plus(-1, b).sign().map(|it| Inner::Truth(it.is_gt()))
            }
            ("Gather", Inner::Outer(x), _, Some(index)) => self.bound(x, index).map(Inner::Number),
            ("Slice", Inner::Outer(x), _, Some(from)) if let Some(to) = number(2) => {
                let is = |at: usize, usual| {
                    inputs.get(at).is_none_or(Option::is_none) || number(at) == Some(usual)
                };
                self.slice(x, [from, to]).filter(|_| is(3, Number::ZERO) && is(4, Number::ONE))
            }
            (_, Inner::Rows(rows), ..) if let Some(function) = reduction => {
                let axes = call.list("axes", 1)?.unwrap_or_default();
                let pools = axes.len() == 1 && place(axes[0], rows.shape.len())? == 0;
                pools.then(|| Inner::Pooled(rows.clone(), function, call.int("keepdims", 1) != 0))
            }
            ("Div", Inner::Pooled(rows, Reduction::Sum, keeps), _, Some(by)) => {
                let [start, end, _] = self.case.places();
                (by == end.plus(-1, start))
                    .then(|| Inner::Pooled(rows.clone(), Reduction::Mean, *keeps))
            }
            ("SequenceInsert", Inner::Sequence(None), ..) if let [_, Some(item)] = inputs => {
                Some(Inner::Sequence(Some(item.clone().into())))
            }
            _ => None,
        })
    }
}
