//! The builder: nodes that move data. Most become strides or the place that a step writes to, and
//! so cost nothing. All take floats or ids. Codes can only be reshaped.

use super::spec::Op;
use crate::error::ensure;
use crate::{Error, Graph, Value};
use std::ops::Range;

impl Graph {
    /// The same values in another shape.
    ///
    /// # Errors
    /// If the number of values differs.
    pub fn reshape(&mut self, x: Value, shape: &[usize]) -> Result<Value, Error> {
        self.node("reshape", |it| Ok(Op::Reshape { x: it.index(x)?, shape: shape.to_vec() }))
    }

    /// The same values along one axis.
    ///
    /// # Errors
    /// If `x` belongs to another graph.
    pub fn flatten(&mut self, x: Value) -> Result<Value, Error> {
        self.node("flatten", |it| {
            Ok(Op::Reshape {
                x: it.index(x)?,
                shape: vec![it.shape(x)?.iter().fold(1, |len: usize, &it| len.saturating_mul(it))],
            })
        })
    }

    /// The same values with a new axis of size 1.
    ///
    /// # Errors
    /// If `axis` is above the rank, or the rank is at its limit.
    pub fn unsqueeze(&mut self, x: Value, axis: usize) -> Result<Value, Error> {
        self.node("unsqueeze", |it| {
            let mut shape = it.shape(x)?.to_vec();
            ensure!(axis <= shape.len(), Shape, "the shape {shape:?} cannot get an axis {axis}");
            shape.insert(axis, 1);
            Ok(Op::Reshape { x: it.index(x)?, shape })
        })
    }

    /// Broadcasts `x` to `shape`.
    ///
    /// # Errors
    /// If it does not broadcast to that.
    pub fn expand(&mut self, x: Value, shape: &[usize]) -> Result<Value, Error> {
        self.node("expand", |it| Ok(Op::Expand { x: it.index(x)?, shape: shape.to_vec() }))
    }

    /// Exchanges two axes.
    ///
    /// # Errors
    /// If `x` lacks one of them.
    pub fn transpose(&mut self, x: Value, first: usize, second: usize) -> Result<Value, Error> {
        self.node("transpose", |it| Ok(Op::Transpose { x: it.index(x)?, axes: [first, second] }))
    }

    /// A range along an axis.
    ///
    /// # Errors
    /// If the range is empty or outside the axis.
    pub fn slice(&mut self, x: Value, axis: usize, range: Range<usize>) -> Result<Value, Error> {
        let Range { start, end } = range;
        self.node("slice", |it| Ok(Op::Slice { x: it.index(x)?, axis, start, end }))
    }

    /// One place along an axis. The result no longer has that axis.
    ///
    /// # Errors
    /// If the index is outside the axis.
    pub fn select(&mut self, x: Value, axis: usize, index: usize) -> Result<Value, Error> {
        let name = &self.shared_name("select");
        let slice = self.named(name).slice(x, axis, index..index.saturating_add(1))?;
        let mut shape = self.shape(slice)?.to_vec();
        shape.remove(axis);
        self.named(name).reshape(slice, &shape)
    }

    /// The places `indices` along an axis, in that order.
    ///
    /// # Errors
    /// If there are none, or one is outside the axis.
    pub fn take(&mut self, x: Value, axis: usize, indices: &[usize]) -> Result<Value, Error> {
        self.node("take", |it| Ok(Op::Take { x: it.index(x)?, axis, indices: indices.to_vec() }))
    }

    /// Joins values along an axis that they have.
    ///
    /// # Errors
    /// If there are none, or their other axes differ.
    pub fn concat(&mut self, parts: &[Value], axis: usize) -> Result<Value, Error> {
        self.node("concat", |it| {
            Ok(Op::Concat {
                parts: parts.iter().map(|&part| it.index(part)).collect::<Result<_, _>>()?,
                axis,
            })
        })
    }

    /// Joins values of one shape along a new axis.
    ///
    /// # Errors
    /// If there are none, or their shapes differ.
    pub fn stack(&mut self, parts: &[Value], axis: usize) -> Result<Value, Error> {
        let name = &self.shared_name("stack");
        let each = parts.iter().map(|&part| self.named(name).unsqueeze(part, axis));
        let parts = each.collect::<Result<Vec<_>, _>>()?;
        self.named(name).concat(&parts, axis)
    }
}
