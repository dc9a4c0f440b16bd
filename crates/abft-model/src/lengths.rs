//! The plans of a model whose sequences vary in length: one for each length that a call has had.
//!
//! The model's own plan is that of the greatest length. The others share its weights and its factors.

use crate::error::{ensure, invalid};
use crate::fault::PLAN;
use crate::graph::length::{LENGTH, shown};
use crate::plan::Plan;
use crate::protected::Protected;
use crate::{Cause, Error, Fault, InputInfo, Model, Tensor};
use std::ops::{Range, RangeInclusive};
use std::sync::OnceLock;

#[derive(Debug)]
pub(crate) struct Lengths {
    /// The first input that has the length as a size, and that axis of a request.
    source: (usize, usize),
    least: usize,
    /// For each length from 1 on. The last stays empty.
    plans: Box<[OnceLock<Box<Plan>>]>,
}

impl Lengths {
    /// None, if `range` ends at 0.
    pub(crate) fn new(
        range: RangeInclusive<usize>,
        inputs: &[InputInfo],
    ) -> Result<Option<Self>, Error> {
        let (least, most) = (*range.start().max(&1), *range.end());
        if most == 0 {
            return Ok(None);
        }
        ensure!(least <= most, Limit, "the least length is {least}, but the greatest {most}");
        let axis = |(at, input): (usize, &InputInfo)| {
            Some((at, input.shape.iter().position(|&it| it == LENGTH)?))
        };
        let source = inputs.iter().enumerate().find_map(axis);
        let source =
            source.ok_or_else(|| invalid!(Shape, "no input has the length as one of its sizes"))?;
        Ok(Some(Self { source, least, plans: (0..most).map(|_| OnceLock::new()).collect() }))
    }

    /// The greatest length.
    pub(crate) fn most(&self) -> usize {
        self.plans.len()
    }

    /// All that the plans at these positions store.
    pub(crate) fn stored(&self, positions: Range<usize>) -> impl Iterator<Item = &Protected> {
        let plans = self.plans.iter().take(positions.end).skip(positions.start);
        plans.filter_map(OnceLock::get).flat_map(|plan| plan.stored())
    }

    #[cfg(feature = "inject")]
    pub(crate) fn words_mut(&mut self, length: usize) -> Option<&mut Protected> {
        Some(&mut self.plans.get_mut(length.checked_sub(1)?)?.get_mut()?.words)
    }

    /// Drops the plans. Calls make them again.
    pub(crate) fn forget(&mut self) {
        self.plans.iter_mut().for_each(|plan| drop(plan.take()));
    }
}

impl Model {
    /// The most tokens of a sequence, if their number varies from call to call. The sizes of its inputs
    /// and outputs may then hold [`Graph::LENGTH`](crate::Graph::LENGTH).
    #[must_use]
    pub fn max_length(&self) -> Option<usize> {
        self.lengths.as_ref().map(Lengths::most)
    }

    /// The fewest tokens of a sequence, if their number varies. It is 1, unless the model was frozen
    /// from one that may compute otherwise on so few.
    #[must_use]
    pub fn min_length(&self) -> Option<usize> {
        self.lengths.as_ref().map(|lengths| lengths.least)
    }

    /// The input whose shape tells the length of a call, and that axis of a request.
    #[doc(hidden)]
    #[must_use]
    pub fn length_source(&self) -> Option<(usize, usize)> {
        self.lengths.as_ref().map(|lengths| lengths.source)
    }

    /// The length of a call, or 0 if the model has none. It only picks a plan, which then holds all
    /// shapes to its own.
    #[inline]
    pub(crate) fn length_of(&self, inputs: &[(&str, Tensor<'_>)]) -> Result<usize, Error> {
        let Some(lengths) = &self.lengths else { return Ok(0) };
        let ((input, axis), least, most) = (lengths.source, lengths.least, lengths.most());
        let InputInfo { name, shape: wanted, .. } = &self.inputs()[input];
        // Any plan can say that an input is missing.
        let Some((_, tensor)) = inputs.iter().find(|it| it.0 == name) else { return Ok(most) };
        let Some(shape) = tensor.shape else {
            return Err(invalid!(
                Shape,
                "input {name:?} must state its shape, since its length varies"
            ));
        };
        let fits = shape.len() == wanted.len() + 1;
        ensure!(
            fits,
            Shape,
            "input {name:?} has the shape {shape:?}, expected a batch of {}",
            shown(wanted)
        );
        let length = shape[axis + 1];
        ensure!(
            (least..=most).contains(&length),
            Shape,
            "input {name:?} has the length {length}, outside {least}..={most}"
        );
        Ok(length)
    }

    /// The plan of a call.
    #[inline]
    pub(crate) fn plan_of(&self, inputs: &[(&str, Tensor<'_>)]) -> Result<&Plan, Error> {
        let Some(lengths) = &self.lengths else { return Ok(&self.plan) };
        let length = self.length_of(inputs)?;
        let slot = &lengths.plans[length - 1];
        match slot.get() {
            Some(plan) => Ok(plan),
            None if length == lengths.most() => Ok(&self.plan),
            // Threads that meet here each make the plan, so none waits long for another.
            None => self.plan_at(length).map(|plan| &**slot.get_or_init(|| plan.into())),
        }
    }

    #[cold]
    fn plan_at(&self, length: usize) -> Result<Plan, Error> {
        let planned = crate::model::plan(&self.graph, &self.parts, self.kernels, Some(length));
        if !self.graph.is_intact(self.kernels) {
            return Err(Fault::stored(PLAN, Cause::Plan).into());
        }
        let (_, mut plan) =
            planned.map_err(|error| error.within(format_args!("at the length {length}")))?;
        let own = self.plan.factors.iter().map(Protected::bytes);
        if plan.factors.iter().map(Protected::bytes).eq(own) {
            plan.factors.clear();
        }
        Ok(plan)
    }

    /// The factors of a plan's int8 steps.
    #[inline]
    pub(crate) fn factors_of<'a>(&'a self, plan: &'a Plan) -> &'a [Protected] {
        if plan.factors.is_empty() { &self.plan.factors } else { &plan.factors }
    }
}
