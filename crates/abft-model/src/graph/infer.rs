//! The type of each node, and the limits of a graph. Whatever passes here can be planned.

use super::length::{shown, varies};
use super::spec::{CodeSpec, Input, InputSpec, Node, Op, Output, PartKind, PartSpec, Spec};
use crate::error::{ensure, invalid};
use crate::{Error, Graph, Quant};
use abft_core::interaction::{MAX_DIM, MAX_VECTORS, pairs};
use abft_ops::{EmbeddingBag, Linear};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element {
    Float,
    Code(CodeSpec),
    Id,
}

#[derive(Clone, Debug)]
pub struct Type {
    pub element: Element,
    pub shape: Vec<usize>,
    /// Whether each of its values is one of an input.
    is_given: bool,
}

/// A valid graph, which stays so as it grows.
#[derive(Clone, Debug, Default)]
pub struct Typed {
    pub spec: Spec,
    pub types: Vec<Type>,
    /// The names of its inputs, of its parts and of its outputs.
    names: [HashSet<String>; 3],
    /// The operands and indices that its nodes list.
    listed: usize,
}

pub(crate) fn validate_shape(shape: &[usize]) -> Result<usize, Error> {
    let (rank, most) = (shape.len(), Graph::MAX_RANK);
    ensure!(rank <= most, Limit, "a shape has {rank} axes, above the limit of {most}");
    ensure!(!shape.contains(&0), Shape, "the shape {shape:?} has no values");
    let (len, most) =
        (shape.iter().fold(1, |len: usize, &it| len.saturating_mul(it)), Graph::MAX_VALUES);
    ensure!(
        len <= most,
        Limit,
        "the shape {shape:?} is above the limit of {most} values for a request"
    );
    Ok(len)
}

/// A number that is the same for shapes with as many values, whatever the length is.
pub(crate) fn count(shape: &[usize]) -> u128 {
    shape.iter().fold(1, |count, &size| count.wrapping_mul(size as u128))
}

/// The shape that both `a` and `b` can be broadcast to, with their last axes aligned.
pub fn broadcast(a: &[usize], b: &[usize]) -> Result<Vec<usize>, Error> {
    let rank = a.len().max(b.len());
    let size = |shape: &[usize], axis: usize| {
        (axis + shape.len()).checked_sub(rank).map_or(1, |at| shape[at])
    };
    let joint = |axis| match (size(a, axis), size(b, axis)) {
        (x, y) if x == y || x == 1 || y == 1 => Ok(x.max(y)),
        _ => Err(invalid!(Shape, "the shapes {} and {} do not broadcast", shown(a), shown(b))),
    };
    (0..rank).map(joint).collect()
}

pub(crate) fn axis_size(shape: &[usize], axis: usize) -> Result<usize, Error> {
    shape
        .get(axis)
        .copied()
        .ok_or_else(|| invalid!(Shape, "the shape {shape:?} has no axis {axis}"))
}

fn validate_name(name: &str) -> Result<(), Error> {
    let (len, most) = (name.len(), Graph::MAX_NAME);
    ensure!((1..=most).contains(&len), Limit, "a name has {len} bytes, outside 1..={most}");
    ensure!(!name.contains('\0'), Value, "the name {name:?} has a NUL character");
    Ok(())
}

fn validate_codes(codes: CodeSpec) -> Result<Element, Error> {
    let (zero_point, [low, high]) = (codes.zero_point, codes.limits);
    Quant::new(codes.scale(), zero_point.into())?;
    let inside = (low..=high).contains(&zero_point);
    ensure!(inside, Value, "the zero point is {zero_point}, outside the codes {low}..={high}");
    Ok(Element::Code(codes))
}

/// `shape`, with `size` in place of that of its `axis`.
fn resized(shape: &[usize], axis: usize, size: usize) -> Vec<usize> {
    let mut shape = shape.to_vec();
    shape[axis] = size;
    shape
}

impl Typed {
    pub(crate) fn of(spec: Spec) -> Result<Self, Error> {
        let (mut typed, Spec { inputs, parts, nodes, outputs, max_length, min_length, note }) =
            (Self::default(), spec);
        let most = Graph::MAX_LENGTH;
        ensure!(max_length <= most, Limit, "the length is {max_length}, above the limit of {most}");
        (typed.spec.min_length, typed.spec.max_length) = (min_length, max_length);
        typed.spec.note = note;
        inputs.into_iter().try_for_each(|input| typed.add_input(input).map(drop))?;
        parts.into_iter().try_for_each(|part| typed.add_part(part).map(drop))?;
        nodes.into_iter().try_for_each(|node| typed.add_node(node).map(drop))?;
        outputs.into_iter().try_for_each(|output| typed.add_output(output))?;
        Ok(typed)
    }

    /// A size at the greatest length. One that is too short even then fails when it is planned.
    fn longest(&self, size: usize) -> usize {
        match self.spec.max_length {
            most @ 1.. if varies(size) => Graph::size_at(size, most).max(1),
            _ => size,
        }
    }

    /// As [`validate_shape`], for one that may depend on the length.
    fn validate_longest(&self, shape: &[usize]) -> Result<usize, Error> {
        validate_shape(&Vec::from_iter(shape.iter().map(|&size| self.longest(size))))
    }

    /// Makes sure that there is room in a list for one more of this name.
    pub(super) fn validate_new(&self, list: usize, name: &str) -> Result<(), Error> {
        let (what, most) = (["inputs", "weights", "outputs"][list], Graph::MAX_NODES);
        validate_name(name)?;
        ensure!(
            self.names[list].len() < most,
            Limit,
            "there are more {what} than the limit of {most}"
        );
        ensure!(!self.names[list].contains(name), Value, "two {what} have the name {name:?}");
        Ok(())
    }

    pub fn add_input(&mut self, input: Input) -> Result<usize, Error> {
        self.validate_new(0, &input.name)?;
        self.validate_input(&input.kind)
            .map_err(|error| error.within(format_args!("input {:?}", input.name)))?;
        self.names[0].insert(input.name.clone());
        self.spec.inputs.push(input);
        Ok(self.spec.inputs.len() - 1)
    }

    fn validate_input(&self, kind: &InputSpec) -> Result<(), Error> {
        match *kind {
            InputSpec::Floats { ref shape } | InputSpec::Ids { ref shape } => {
                self.validate_longest(shape).map(drop)
            }
            InputSpec::JaggedIds => Ok(()),
            InputSpec::Bags { ids, .. } | InputSpec::JaggedWeights { ids } => {
                let exists = matches!(self.input(ids)?, InputSpec::JaggedIds);
                ensure!(exists, Value, "input {ids} holds no jagged ids");
                let (&InputSpec::Bags { features, .. }, most) = (kind, Graph::MAX_NODES) else {
                    return Ok(());
                };
                ensure!(
                    (1..=most).contains(&features),
                    Limit,
                    "there are {features} features, outside 1..={most}"
                );
                Ok(())
            }
        }
    }

    pub(super) fn validate_part(&self, PartSpec { name, kind }: &PartSpec) -> Result<(), Error> {
        self.validate_new(1, name)?;
        let within = |what: &str, size: usize, most: usize| {
            ensure!(
                (1..=most).contains(&size),
                Limit,
                "{name:?} has {size} {what}, outside 1..={most}"
            );
            Ok(())
        };
        match *kind {
            PartKind::Layer { n, k } | PartKind::FloatLayer { n, k } => {
                within("outputs", n, Linear::MAX_N).and(within("inputs", k, Linear::MAX_WIDE_K))
            }
            PartKind::Table { dim } => within("values in a row", dim, EmbeddingBag::MAX_DIM),
            PartKind::Constant { ref shape } => validate_shape(shape)
                .map(drop)
                .map_err(|error| error.within(format_args!("{name:?}"))),
        }
    }

    pub fn add_part(&mut self, part: PartSpec) -> Result<usize, Error> {
        self.validate_part(&part)?;
        self.names[1].insert(part.name.clone());
        self.spec.parts.push(part);
        Ok(self.spec.parts.len() - 1)
    }

    pub fn add_node(&mut self, node: Node) -> Result<usize, Error> {
        validate_name(&node.name)?;
        let most = Graph::MAX_NODES;
        ensure!(self.types.len() < most, Limit, "there are more nodes than the limit of {most}");
        let listed = self.listed
            + match &node.op {
                Op::Take { indices: list, .. } | Op::Concat { parts: list, .. } => list.len(),
                Op::IdConstant { values, .. } => values.len(),
                _ => 0,
            };
        let most = Graph::MAX_LISTED;
        ensure!(
            listed <= most,
            Limit,
            "the nodes list {listed} indices, ids and parts, above the limit of {most}"
        );
        let inferred =
            self.infer(&node.op).and_then(|it| self.validate_longest(&it.shape).map(|_| it));
        self.types.push(inferred.map_err(|error| error.within(node.name.escape_debug()))?);
        self.spec.nodes.push(node);
        self.listed = listed;
        Ok(self.types.len() - 1)
    }

    pub fn add_output(&mut self, output: Output) -> Result<(), Error> {
        self.validate_new(2, &output.name)?;
        self.floats(output.node)
            .map_err(|error| error.within(format_args!("output {:?}", output.name)))?;
        self.names[2].insert(output.name.clone());
        self.spec.outputs.push(output);
        Ok(())
    }

    fn input(&self, input: usize) -> Result<&InputSpec, Error> {
        let found = self.spec.inputs.get(input).map(|input| &input.kind);
        found.ok_or_else(|| invalid!(Index, "there is no input {input} before this point"))
    }

    fn part(&self, part: usize) -> Result<&PartSpec, Error> {
        self.spec.parts.get(part).ok_or_else(|| invalid!(Index, "there are no weights {part}"))
    }

    pub(super) fn node(&self, node: usize) -> Result<&Type, Error> {
        let count = self.types.len();
        self.types.get(node).ok_or_else(|| {
            invalid!(
                Index,
                "it reads node {node}, but only {count} come before it; a graph has no cycles"
            )
        })
    }

    /// The shape of a node whose elements must be `wanted`.
    fn shape_of(&self, node: usize, wanted: &str) -> Result<&[usize], Error> {
        let Type { element, shape, .. } = self.node(node)?;
        let found = match element {
            Element::Float => "floats",
            Element::Code(_) => "codes",
            Element::Id => "ids",
        };
        ensure!(
            found == wanted,
            Value,
            "{:?} holds {found}, expected {wanted}",
            self.spec.nodes[node].name
        );
        Ok(shape)
    }

    pub(super) fn floats(&self, node: usize) -> Result<&[usize], Error> {
        self.shape_of(node, "floats")
    }

    /// The shape of a layer's outputs, if `x` holds `wanted` elements of a fitting shape.
    fn through_layer(
        &self,
        (n, k): (usize, usize),
        x: usize,
        wanted: &str,
    ) -> Result<Vec<usize>, Error> {
        let shape = self.shape_of(x, wanted)?;
        ensure!(
            shape.last() == Some(&k),
            Shape,
            "the layer takes {k} inputs, but its input has the shape {shape:?}"
        );
        Ok(resized(shape, shape.len() - 1, n))
    }

    /// `outer` axes, and then one row of a table.
    fn rows_of(&self, part: usize, outer: &[usize]) -> Result<Vec<usize>, Error> {
        match self.part(part)? {
            &PartSpec { kind: PartKind::Table { dim }, .. } => Ok([outer, &[dim]].concat()),
            other => Err(invalid!(Value, "{:?} is no table", other.name)),
        }
    }

    fn infer(&self, op: &Op) -> Result<Type, Error> {
        let mut element = Element::Float;
        let shape = match *op {
            Op::Input { input } => match self.input(input)? {
                InputSpec::Floats { shape } => shape.clone(),
                InputSpec::Ids { shape } => {
                    element = Element::Id;
                    shape.clone()
                }
                _ => return Err(invalid!(Value, "input {input} is jagged, and has no shape")),
            },
            Op::Constant { part } => match self.part(part)? {
                PartSpec { kind: PartKind::Constant { shape }, .. } => shape.clone(),
                other => return Err(invalid!(Value, "{:?} is no constant", other.name)),
            },
            Op::Scalar { .. } => Vec::new(),

            Op::IdConstant { ref values, ref shape } => {
                let len = values.len();
                let fits = len == validate_shape(shape)?;
                ensure!(fits, Shape, "there are {len} ids for the shape {shape:?}");
                element = Element::Id;
                shape.clone()
            }
            Op::Positions { count } => {
                element = Element::Id;
                vec![count]
            }
            Op::CombineIds { a, b, .. } => {
                element = Element::Id;
                broadcast(self.shape_of(a, "ids")?, self.shape_of(b, "ids")?)?
            }
            Op::ToIds { x } => {
                let (shape, name) = (self.floats(x)?, &self.spec.nodes[x].name);
                let is_given = self.types[x].is_given;
                ensure!(is_given, Value, "{name:?} is computed, but ids must come from inputs");
                element = Element::Id;
                shape.to_vec()
            }
            Op::ToFloats { ids } => self.shape_of(ids, "ids")?.to_vec(),

            Op::Quantize { x, to } => {
                element = validate_codes(to)?;
                self.floats(x)?.to_vec()
            }
            Op::Dequantize { x } => self.shape_of(x, "codes")?.to_vec(),
            Op::Linear { part, x, to } => match (self.part(part)?, to) {
                (&PartSpec { kind: PartKind::Layer { n, k }, .. }, _) => {
                    element = to.map_or(Ok(element), validate_codes)?;
                    self.through_layer((n, k), x, "codes")?
                }
                (&PartSpec { kind: PartKind::FloatLayer { n, k }, .. }, None) => {
                    self.through_layer((n, k), x, "floats")?
                }
                (other, _) => return Err(invalid!(Value, "{:?} is no int8 layer", other.name)),
            },
            Op::DynamicLinear { part, x, .. } => match self.part(part)? {
                &PartSpec { kind: PartKind::Layer { n, k }, .. } => {
                    self.through_layer((n, k), x, "floats")?
                }
                other => return Err(invalid!(Value, "{:?} is no int8 layer", other.name)),
            },

            Op::Embedding { part, ids, .. } => self.rows_of(part, self.shape_of(ids, "ids")?)?,
            Op::PaddedBag { part, ids, weights, .. } => {
                let shape = self.shape_of(ids, "ids")?;
                ensure!(
                    !shape.is_empty(),
                    Shape,
                    "the ids have the shape [], with no axis to pool over"
                );
                let own = weights.map_or(Ok(shape), |weights| self.floats(weights))?;
                ensure!(
                    own == shape,
                    Shape,
                    "the weights have the shape {own:?}, and the ids {shape:?}"
                );
                self.rows_of(part, &shape[..shape.len() - 1])?
            }
            Op::JaggedBag { part, bags, feature, weights, .. } => {
                let &InputSpec::Bags { ids, features, .. } = self.input(bags)? else {
                    return Err(invalid!(Value, "input {bags} holds no offsets or lengths"));
                };
                ensure!(feature < features, Index, "feature {feature} is outside 0..{features}");
                if let Some(weights) = weights {
                    let fits = matches!(*self.input(weights)?, InputSpec::JaggedWeights { ids: of } if of == ids);
                    ensure!(
                        fits,
                        Value,
                        "input {weights} does not hold the weights of input {ids}"
                    );
                }
                self.rows_of(part, &[])?
            }

            Op::Unary { x, .. } => self.floats(x)?.to_vec(),
            Op::Binary { a, b, .. } => broadcast(self.floats(a)?, self.floats(b)?)?,
            Op::Reduce { x, axis, .. } => {
                let shape = self.floats(x)?;
                axis_size(shape, axis)?;
                [&shape[..axis], &shape[axis + 1..]].concat()
            }
            Op::BatchRange { x } => self.floats(x).map(|_| vec![2])?,
            Op::Softmax { x, axis } => {
                axis_size(self.floats(x)?, axis).and(self.floats(x))?.to_vec()
            }
            Op::MatMul { a, b } => match (self.floats(a)?, self.floats(b)?) {
                ([outer_a @ .., m, k], [outer_b @ .., rows, n]) if k == rows => {
                    [broadcast(outer_a, outer_b)?, vec![*m, *n]].concat()
                }
                (a, b) => {
                    return Err(invalid!(
                        Shape,
                        "the shapes {a:?} and {b:?} are not [.., m, k] and [.., k, n]"
                    ));
                }
            },
            Op::Interaction { x } => match *self.floats(x)? {
                [count @ 2..=MAX_VECTORS, ..=MAX_DIM] => vec![pairs(count)],
                ref shape => {
                    return Err(invalid!(
                        Shape,
                        "the shape is {shape:?}, expected 2 to {MAX_VECTORS} vectors of up to {MAX_DIM} values"
                    ));
                }
            },
            Op::Attention(attention) => self.attended(attention)?,
            Op::Norm(norm) => self.normalized(norm)?,

            _ => return self.infer_move(op),
        };
        Ok(Type { element, shape, is_given: matches!(op, Op::Input { .. }) })
    }

    /// The type of a node that only moves data.
    fn infer_move(&self, op: &Op) -> Result<Type, Error> {
        let operands = op.operands();
        let Some(&x) = operands.first() else {
            return Err(invalid!(Shape, "there is nothing to concatenate"));
        };
        let Type { element, shape: from, .. } = self.node(x)?;
        let held = if *element == Element::Id { "ids" } else { "floats" };
        // Steps read codes only as whole rows, and cannot copy them.
        if !matches!(op, Op::Reshape { .. }) {
            self.shape_of(x, held)?;
        }
        let shape = match *op {
            Op::Reshape { ref shape, .. } => {
                self.validate_longest(shape)?;
                let fits = count(shape) == count(from);
                ensure!(fits, Shape, "the shape {} cannot become {}", shown(from), shown(shape));
                shape.clone()
            }
            Op::Expand { ref shape, .. } => {
                self.validate_longest(shape)?;
                let fits = broadcast(from, shape)? == *shape;
                ensure!(fits, Shape, "the shape {from:?} cannot be expanded to {shape:?}");
                shape.clone()
            }
            Op::Transpose { axes: [a, b], .. } => {
                let (first, second) = (axis_size(from, a)?, axis_size(from, b)?);
                resized(&resized(from, a, second), b, first)
            }
            Op::Slice { axis, start, end, .. } => {
                let size = axis_size(from, axis)?;
                let (is_empty, len) = (start >= end, end.wrapping_sub(start));
                let [start, end, size] = [start, end, size].map(|it| self.longest(it));
                ensure!(
                    !is_empty && end <= size,
                    Index,
                    "the slice {start}..{end} is empty or outside 0..{size}"
                );
                resized(from, axis, len)
            }
            Op::Take { axis, ref indices, .. } => {
                let size = axis_size(from, axis)?;
                if let Some(index) = indices.iter().find(|&&index| index >= size) {
                    return Err(invalid!(Index, "the index {index} is outside 0..{size}"));
                }
                resized(from, axis, indices.len())
            }
            Op::Concat { ref parts, axis } => {
                let (mut total, others) =
                    (0_usize, axis_size(from, axis).map(|_| resized(from, axis, 1))?);
                for &part in parts {
                    let shape = self.shape_of(part, held)?;
                    total = total.saturating_add(axis_size(shape, axis)?);
                    let fits = resized(shape, axis, 1) == others;
                    ensure!(
                        fits,
                        Shape,
                        "the shapes {from:?} and {shape:?} differ in more than axis {axis}"
                    );
                }
                resized(from, axis, total)
            }
            _ => unreachable!("`infer` has handled {op:?}"),
        };
        let is_given = operands.iter().all(|&operand| self.types[operand].is_given);
        Ok(Type { element: *element, shape, is_given })
    }
}
