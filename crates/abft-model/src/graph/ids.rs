//! The builder: arithmetic on ids, as for hashing, for offsets into one table, and for masks.

use super::spec::{IdOp, Op};
use crate::{Error, Graph, Value};

impl Graph {
    /// The most inputs, constants and operations in the formula of one id.
    pub const MAX_ID_TERMS: usize = 64;

    /// Ids that are the same for every request.
    ///
    /// # Errors
    /// If the values do not fit the shape.
    pub fn id_constant(&mut self, values: &[i64], shape: &[usize]) -> Result<Value, Error> {
        self.node("ids", |_| Ok(Op::IdConstant { values: values.to_vec(), shape: shape.to_vec() }))
    }

    /// Exact arithmetic on ids. It is no step of its own: whatever reads the result computes it twice.
    ///
    /// # Errors
    /// Unless both hold ids, and their shapes broadcast as in NumPy.
    pub fn combine_ids(&mut self, function: IdOp, a: Value, b: Value) -> Result<Value, Error> {
        self.node("combine_ids", |it| {
            Ok(Op::CombineIds { function, a: it.index(a)?, b: it.index(b)? })
        })
    }

    /// Ids that a call gives as floats, rounded toward 0. What no `i64` holds becomes `i64::MIN`.
    ///
    /// # Errors
    /// Unless `x` holds floats of inputs, which may have been moved but not computed with.
    pub fn to_ids(&mut self, x: Value) -> Result<Value, Error> {
        self.node("to_ids", |it| Ok(Op::ToIds { x: it.index(x)? }))
    }

    /// The floats that are nearest to some ids.
    ///
    /// # Errors
    /// Unless `ids` holds ids.
    pub fn to_floats(&mut self, ids: Value) -> Result<Value, Error> {
        self.node("to_floats", |it| Ok(Op::ToFloats { ids: it.index(ids)? }))
    }
}
