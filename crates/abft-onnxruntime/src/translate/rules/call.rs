//! A node with the values of its inputs.

use super::Rule;
use crate::onnx::{Array, Attribute, Node, Size};
use crate::translate::net::Net;
use crate::translate::value::Value;
use crate::translate::{Outcome, decline, require};
use std::cell::RefCell;
use std::collections::HashMap;

pub struct Call<'n, 'a> {
    pub node: &'n Node<'a>,
    pub inputs: Vec<Option<Value<'a>>>,
    /// The values from outside that its subgraphs read.
    pub captures: HashMap<&'n str, Value<'a>>,
    /// For each input, whether nothing else reads it.
    pub is_sole_reader: Vec<bool>,
    /// The attributes that the rule has looked at.
    read: RefCell<Vec<&'static str>>,
}

/// An axis or an index that may count from the end, as a place among `count`.
pub fn place(index: i64, count: usize) -> Outcome<usize> {
    let from_start = if index < 0 { index + count as i64 } else { index };
    require!((0..count as i64).contains(&from_start), "{index} is outside -{count}..{count}");
    Ok(from_start as usize)
}

impl<'n, 'a> Call<'n, 'a> {
    pub fn new(node: &'n Node<'a>, inputs: Vec<Option<Value<'a>>>) -> Self {
        let is_sole_reader = vec![false; inputs.len()];
        Self { node, inputs, captures: HashMap::new(), is_sole_reader, read: RefCell::default() }
    }

    /// The values of all outputs. An attribute that the rule does not know may be from a later
    /// opset, and change the result, so the node is then declined.
    pub fn apply(&self, rule: Rule, net: &mut Net<'a>) -> Outcome<Vec<Value<'a>>> {
        let mut results = match rule {
            Rule::One(rule) => vec![rule(net, self)?],
            Rule::Many(rule) => rule(net, self)?,
        };
        let read = self.read.borrow();
        if let Some(name) = self.node.attributes.keys().find(|it| !read.contains(&it.as_str())) {
            decline!("abft does not know its attribute {name:?}");
        }
        results.resize(self.node.outputs.len(), Value::Missing);
        Ok(results)
    }

    /// Runs the rule of another operator with this node's attributes, and with one other input.
    pub fn delegate(
        &self,
        net: &mut Net<'a>,
        operator: &str,
        input: Value<'a>,
    ) -> Outcome<Value<'a>> {
        let Rule::One(rule) = super::of(operator)? else {
            decline!("{operator} has several outputs")
        };
        let other = Self::new(self.node, vec![Some(input)]);
        let result = rule(net, &other);
        self.read.borrow_mut().extend(other.read.into_inner());
        result
    }

    pub fn optional(&self, at: usize) -> Option<&Value<'a>> {
        self.inputs.get(at)?.as_ref()
    }

    pub fn input(&self, at: usize) -> Outcome<&Value<'a>> {
        let Some(value) = self.optional(at) else { decline!("its input {at} is missing") };
        Ok(value)
    }

    pub fn constant(&self, at: usize) -> Outcome<&Array<'a>> {
        let Some(array) = self.input(at)?.constant() else {
            decline!("its input {:?} is no constant", self.node.inputs[at])
        };
        Ok(array)
    }

    pub fn sizes(&self, at: usize) -> Outcome<Vec<Size>> {
        let Some(sizes) = self.constant(at)?.sizes() else {
            decline!("its input {at} holds no integers")
        };
        Ok(sizes)
    }

    pub fn attribute(&self, name: &'static str) -> Option<&'n Attribute<'a>> {
        self.read.borrow_mut().push(name);
        self.node.attributes.get(name)
    }

    pub fn ints(&self, name: &'static str) -> Option<&'n [i64]> {
        if let Some(Attribute::Ints(all)) = self.attribute(name) { Some(all) } else { None }
    }

    pub fn int(&self, name: &'static str, default: i64) -> i64 {
        self.ints(name).and_then(<[_]>::first).map_or(default, |&it| it)
    }

    pub fn float(&self, name: &'static str, default: f32) -> f32 {
        if let Some(&Attribute::Float(value)) = self.attribute(name) { value } else { default }
    }

    /// Integers that older opsets have as an attribute, and newer ones as the input `at`.
    pub fn list(&self, name: &'static str, at: usize) -> Outcome<Option<Vec<i64>>> {
        if self.optional(at).is_none() {
            return Ok(self.ints(name).map(<[_]>::to_vec));
        }
        let Some(all) = self.constant(at)?.ints() else {
            decline!("its {name} depend on the batch size")
        };
        Ok(Some(all))
    }
}
