//! The graph of `abft-model` while it grows. Equal nodes and equal weights are added once.

use super::finish::{Feed, Role};
use super::value::{Batch, Kind, Tensor, Value};
use super::weights::Recipe;
use super::{Outcome, decline, require};
use crate::onnx::{Array, Declared, Dim, Size, Type};
use abft_model::Graph;
use abft_model::plumbing::spec::{self, CodeSpec, InputSpec, Op, PartSpec, Unary};
use abft_model::plumbing::{Element, Typed};
use std::collections::HashMap;

/// An ONNX value that comes from outside.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: String,
    pub declared: Declared,
    /// Whether its free size stands for one less than the value's. See [`Net::bags_of`].
    pub counts_bags: bool,
}

#[derive(Default)]
pub struct Net<'a> {
    pub typed: Typed,
    pub sources: Vec<Source>,
    /// One for each input of the graph, and one for each of its parts.
    pub feeds: Vec<Feed>,
    pub recipes: Vec<Recipe<'a>>,
    known: HashMap<Op, usize>,
    /// For each node, the coding whose codes its values stand for, if there is one.
    codings: Vec<Option<CodeSpec>>,
    /// For each node of ids, the terms of its longest formula.
    terms: Vec<usize>,
    /// For each of those, a size that no id exceeds.
    pub(super) bounds: Vec<u64>,
    /// The free size that stands for the length of a sequence, once an input has one.
    pub length: Option<Dim>,
    /// That of the next nodes.
    name: String,
}

/// `name`, as a graph can hold it with a few more characters after it.
pub fn fitted(name: &str) -> &str {
    &name[..name.floor_char_boundary(Graph::MAX_NAME - 8)]
}

/// Whether a node only moves values.
pub fn is_move(op: &Op) -> bool {
    use Op::{Concat, Expand, Reshape, Slice, Take, Transpose};
    matches!(
        op,
        Reshape { .. }
            | Expand { .. }
            | Transpose { .. }
            | Slice { .. }
            | Take { .. }
            | Concat { .. }
    )
}

/// `shape` without its axes of size 1, other than `kept`, and the place of that among the rest.
pub fn squeezed(shape: &[usize], kept: Option<usize>) -> (Vec<usize>, usize) {
    let stays = |&axis: &usize| shape[axis] != 1 || Some(axis) == kept;
    let place = (0..kept.unwrap_or(0)).filter(stays).count();
    ((0..shape.len()).filter(stays).map(|axis| shape[axis]).collect(), place)
}

impl<'a> Net<'a> {
    pub fn name(&mut self, name: &str) {
        fitted(name).clone_into(&mut self.name);
    }

    pub fn op(&self, node: usize) -> &Op {
        &self.typed.spec.nodes[node].op
    }

    pub fn shape(&self, node: usize) -> &[usize] {
        &self.typed.types[node].shape
    }

    pub fn holds_ids(&self, node: usize) -> bool {
        self.typed.types[node].element == Element::Id
    }

    pub fn coding(&self, node: usize) -> Option<CodeSpec> {
        self.codings[node]
    }

    pub fn add(&mut self, op: Op) -> Outcome<usize> {
        self.add_named(self.name.clone(), op)
    }

    /// Adds a node that takes the place of `other`, under its name.
    pub fn replace(&mut self, other: usize, op: Op) -> Outcome<usize> {
        self.add_named(self.typed.spec.nodes[other].name.clone(), op)
    }

    fn add_named(&mut self, name: String, op: Op) -> Outcome<usize> {
        if let Some(&node) = self.known.get(&op) {
            return Ok(node);
        }
        let operands = op.operands();
        let each = operands.iter().map(|&it| self.terms[it]);
        let terms = match op {
            Op::CombineIds { .. } => 1 + each.sum::<usize>(),
            _ if is_move(&op) => each.fold(1, usize::max),
            _ => 1,
        };
        let most = Graph::MAX_ID_TERMS;
        require!(terms <= most, "the formula of an id has more terms than the limit of {most}");
        let node = self.typed.add_node(spec::Node { name, op: op.clone() })?;
        let coding = match (&op, self.typed.types[node].element) {
            (_, Element::Code(coding)) => Some(coding),
            (&Op::Dequantize { x } | &Op::Unary { function: Unary::Relu, x }, _) => self.codings[x],
            (&Op::Embedding { part, .. }, _) => self.recipes[part].coding(),
            _ if is_move(&op) => self.codings[operands[0]]
                .filter(|&first| operands.iter().all(|&it| self.codings[it] == Some(first))),
            _ => None,
        };
        self.codings.push(coding);
        self.terms.push(terms);
        self.bounds
            .push(Self::bound(&op, &Vec::from_iter(operands.iter().map(|&it| self.bounds[it]))));
        self.known.insert(op, node);
        Ok(node)
    }

    pub fn part(&mut self, recipe: Recipe<'a>) -> Outcome<usize> {
        if let Some(part) = self.recipes.iter().position(|it| *it == recipe) {
            return Ok(part);
        }
        // The parts that are left at the end get the names of their initializers.
        let name = format!("weights {}", self.recipes.len());
        let part = self.typed.add_part(PartSpec { name, kind: recipe.kind() })?;
        self.recipes.push(recipe);
        Ok(part)
    }

    /// The node before any reshaping.
    pub fn unshaped(&self, node: usize) -> usize {
        if let &Op::Reshape { x, .. } = self.op(node) { x } else { node }
    }

    pub fn reshape(&mut self, node: usize, shape: &[usize]) -> Outcome<usize> {
        let x = self.unshaped(node);
        if self.shape(x) == shape {
            Ok(x)
        } else {
            self.add(Op::Reshape { x, shape: shape.to_vec() })
        }
    }

    /// `node` in the shape of `other`.
    pub fn reshape_like(&mut self, node: usize, other: usize) -> Outcome<usize> {
        let shape = self.shape(other).to_vec();
        self.reshape(node, &shape)
    }

    /// The node of a tensor with no axis of size 1 but `axis`, and the place of that.
    pub fn along(&mut self, tensor: &Tensor, axis: usize) -> Outcome<(usize, usize)> {
        tensor.require_own_axis(axis)?;
        let (shape, place) = squeezed(&tensor.shape, Some(axis));
        Ok((self.reshape(tensor.node, &shape)?, place))
    }

    /// The one float that all values of a node are, if that is known.
    pub fn scalar(&self, mut node: usize) -> Option<f32> {
        loop {
            match *self.op(node) {
                Op::Scalar { bits } => return Some(f32::from_bits(bits)),
                Op::Reshape { x, .. } | Op::Expand { x, .. } => node = x,
                _ => return None,
            }
        }
    }

    /// A node whose values are all `value`.
    pub fn filled(&mut self, value: f32, shape: &[usize]) -> Outcome<usize> {
        let (x, (shape, _)) =
            (self.add(Op::Scalar { bits: value.to_bits() })?, squeezed(shape, None));
        if shape.is_empty() { Ok(x) } else { self.add(Op::Expand { x, shape }) }
    }

    pub fn constant(&mut self, array: &Array<'a>) -> Outcome<usize> {
        if array.len() == 1 {
            return self.filled(array.float(0), &array.shape);
        }
        let part = self.part(Recipe::Constant(array.clone()))?;
        self.add(Op::Constant { part })
    }

    pub fn tensor(&mut self, value: &Value<'a>) -> Outcome<Tensor> {
        let array = match value {
            Value::Tensor(tensor) => return Ok(tensor.clone()),
            Value::Constant(array) if array.stored == Type::Size && array.len() == 1 => {
                return self.size_as_ids(array);
            }
            Value::Constant(array) => array,
            Value::Dynamic(..) => decline!("it is no part of a whole dynamic int8 layer"),
            Value::Missing => decline!("abft does not compute its input"),
            _ => decline!("it computes with the batch size"),
        };
        let (kind, most) = (Kind::of(array.element())?, Graph::MAX_VALUES);
        require!(array.len() <= most, "a constant has more values than the limit of {most}");
        let node = match (kind, array.ints()) {
            (Kind::Int { .. } | Kind::Bool, Some(values)) => {
                self.add(Op::IdConstant { values, shape: squeezed(&array.shape, None).0 })?
            }
            _ => self.constant(array)?,
        };
        Ok(Tensor { node, shape: array.shape.clone(), batch: Batch::Shared, kind })
    }

    /// One size that depends on the length, as the last of the positions up to it.
    fn size_as_ids(&mut self, array: &Array<'a>) -> Outcome<Tensor> {
        let Some(size @ 0..) = array.size(0).and_then(Size::for_a_request) else {
            decline!("it computes with the batch size")
        };
        let (start, end) = (size as usize, size as usize + 1);
        let x = self.add(Op::Positions { count: end })?;
        let node = self.add(Op::Slice { x, axis: 0, start, end })?;
        Ok(Tensor {
            node,
            shape: array.shape.clone(),
            batch: Batch::Shared,
            kind: Kind::of(Type::I64)?,
        })
    }

    /// Adds an input of the graph, which takes its values from a source.
    pub fn feed(&mut self, source: usize, role: Role, kind: InputSpec) -> Outcome<usize> {
        let (feed, name) = (Feed { source, role }, format!("input {}", self.feeds.len()));
        let mut all = self.feeds.iter().zip(&self.typed.spec.inputs);
        if let Some(input) = all.position(|(own, input)| *own == feed && input.kind == kind) {
            return Ok(input);
        }
        let input = self.typed.add_input(spec::Input { name, kind })?;
        self.feeds.push(feed);
        Ok(input)
    }

    /// The tensor of a value that comes from outside.
    pub fn input(&mut self, name: &str, declared: &Declared) -> Outcome<Tensor> {
        let (kind, source) = (Kind::of(declared.element)?, self.sources.len());
        let Some((first, rest)) = declared.dims.split_first() else {
            decline!("{name:?} is a scalar, or its rank is not known")
        };
        let (batch, mut shape) = match *first {
            Dim::Fixed(size) => (Batch::Whole, vec![size]),
            Dim::Free(_) => (Batch::first(source), vec![1]),
        };
        for dim in rest {
            shape.push(match *dim {
                Dim::Fixed(size) => size.min(Graph::MAX_VALUES + 1),
                Dim::Free(_) => self.length_for(name, dim, first)?,
            });
        }
        let own = shape[usize::from(shape[0] == 1)..].to_vec();
        let spec = if kind == Kind::Float {
            InputSpec::Floats { shape: own }
        } else {
            InputSpec::Ids { shape: own }
        };
        let input = self.feed(source, Role::Rows, spec)?;
        let (declared, counts_bags) = (declared.clone(), false);
        self.sources.push(Source { name: name.to_owned(), declared, counts_bags });
        let node = self.add_named(fitted(name).to_owned(), Op::Input { input })?;
        let node = if matches!(kind, Kind::Codes { .. }) { self.floats(node)? } else { node };
        Ok(Tensor { node, shape, batch, kind })
    }

    /// The length, if `dim` of the input `name` is that.
    fn length_for(&mut self, name: &str, dim: &Dim, first: &Dim) -> Outcome<usize> {
        let is_named = *dim != Dim::Free(String::new());
        require!(
            is_named && dim != first,
            "{name:?} has a free size that is no length with a name"
        );
        let is_same = self.length.get_or_insert_with(|| dim.clone()) == dim;
        require!(is_same, "{name:?} has a second free length, and abft takes only one");
        // The limits of a graph decide the greatest length at the end.
        self.typed.spec.max_length = 1;
        Ok(Graph::LENGTH)
    }

    /// The source that stands for the number of bags, if `offsets` also has the end of the last.
    pub fn bags_of(&mut self, offsets: usize) -> usize {
        let mut own = Source { counts_bags: true, ..self.sources[offsets].clone() };
        own.declared.dims[0] = Dim::Free(String::new());
        self.sources.iter().position(|it| *it == own).unwrap_or_else(|| {
            self.sources.push(own);
            self.sources.len() - 1
        })
    }

    /// The source that a node is, if that is a vector with a free size.
    pub fn vector(&self, node: usize) -> Option<usize> {
        let &Op::Input { input } = self.op(self.unshaped(node)) else { return None };
        let source = self.feeds[input].source;
        matches!(self.sources[source].declared.dims[..], [Dim::Free(_)]).then_some(source)
    }
}
