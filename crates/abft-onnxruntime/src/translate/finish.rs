//! Ends a translation: the graph that its outputs need, and how a run's values reach it.

use super::net::{Source, fitted};
use super::value::{Batch, Kind, Value};
use super::weights::Recipe;
use super::{Declined, Outcome, Translator, decline, require};
use crate::onnx::{Dim, Type};
use abft_model::plumbing::spec;
use std::collections::HashSet;

/// What the first size of a source means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The number of requests, if it is free.
    Rows,
    /// The number of jagged ids, for a table of so many rows.
    Ids(usize),
    /// The same, for their weights.
    Weights,
    /// The number of bags, and so many more.
    Offsets(usize),
}

/// An input of the model, and the source that has its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feed {
    pub source: usize,
    pub role: Role,
}

/// An output. The model gives codes and booleans as floats.
#[derive(Clone, Debug, PartialEq)]
pub struct Product {
    pub name: String,
    pub element: Type,
    /// For one request.
    pub shape: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    /// Some may be read only for their shape.
    pub sources: Vec<(Source, Role)>,
    /// In the order of the model's inputs, and of its outputs.
    pub feeds: Vec<Feed>,
    pub products: Vec<Product>,
    /// Whether the first size of each output is a multiple of the batch size. If not, a run is one request.
    pub is_batched: bool,
}

#[derive(Debug, PartialEq)]
pub struct Translation<'a> {
    pub(super) graph: String,
    pub(super) recipes: Vec<Recipe<'a>>,
    pub signature: Signature,
}

/// A function that gives each name back, with a number after it if it has had that name before.
fn distinct() -> impl FnMut(&str) -> String {
    let mut taken = HashSet::new();
    move |name| {
        let name = if name.is_empty() { "constant" } else { fitted(name) };
        let mut all =
            std::iter::once(name.to_owned()).chain((2..).map(|it| format!("{name}#{it}")));
        all.find(|it| taken.insert(it.clone())).expect("the numbers do not end")
    }
}

impl<'a> Translator<'_, 'a> {
    fn output(&mut self, name: &str, own_name: String) -> Outcome<(Product, Batch)> {
        let Some(Value::Tensor(tensor)) = self.values.get(name).cloned() else {
            decline!("its result is needed outside, and no step computes it")
        };
        self.net.name(name);
        let node = match (tensor.batch, tensor.kind) {
            (Batch::Shared, _) => decline!("its result is needed outside, and is a constant"),
            (Batch::Along { axis, before, .. }, _) if (axis, before) != (0, 1) => {
                decline!("its result is needed outside, and does not have the batch first")
            }
            (_, Kind::Int { .. }) => decline!("its result is needed outside, and holds integers"),
            (_, Kind::Codes { .. }) => super::rules::numbers(&mut self.net, &tensor)?.node,
            (_, Kind::Float | Kind::Bool) => self.net.floats(tensor.node)?,
        };
        let shape = tensor.shape.strip_prefix(&[1]).unwrap_or(&tensor.shape);
        let node = self.net.reshape(node, shape)?;
        self.net.typed.add_output(spec::Output { name: own_name, node })?;
        let element = tensor.kind.element();
        Ok((Product { name: name.to_owned(), element, shape: tensor.shape }, tensor.batch))
    }

    /// On failure it gives the position of each output that cannot be delivered, with the reason.
    pub fn finish(mut self, outputs: &[&str]) -> Result<Translation<'a>, Vec<(usize, Declined)>> {
        let (mut products, mut failures, mut name_of) = (Vec::new(), Vec::new(), distinct());
        for (at, name) in outputs.iter().enumerate() {
            match self.output(name, name_of(name)) {
                Ok(product) => products.push(product),
                Err(why) => failures.push((at, why)),
            }
        }
        if !failures.is_empty() {
            return Err(failures);
        }
        self.pruned(products)
            .map_err(|why| (0..outputs.len()).map(|at| (at, why.clone())).collect())
    }

    fn pruned(self, products: Vec<(Product, Batch)>) -> Outcome<Translation<'a>> {
        let (net, mut input_name, mut part_name) = (self.net, distinct(), distinct());
        let mut spec = net.typed.spec;
        let [inputs, parts] = spec.prune();
        let feeds = Vec::from_iter(inputs.into_iter().map(|at| net.feeds[at]));
        let recipes = Vec::from_iter(parts.into_iter().map(|at| net.recipes[at].clone()));
        require!(!feeds.is_empty(), "its result depends on the values of no input");

        let is_batched = products[0].1 != Batch::Whole;
        let role = |it: &Source| {
            let has_bags = net.sources.iter().any(|own| own.counts_bags && own.name == it.name);
            if has_bags { Role::Offsets(1) } else { Role::Rows }
        };
        let mut sources = Vec::from_iter(net.sources.iter().map(|it| (it.clone(), role(it))));
        for feed in &feeds {
            sources[feed.source].1 = feed.role;
        }
        let is_jagged = |role| matches!(role, Role::Ids(_) | Role::Weights);
        for (input, feed) in spec.inputs.iter_mut().zip(&feeds) {
            let (Source { name, declared, .. }, role) = &sources[feed.source];
            let agrees = *role == feed.role || is_jagged(*role) && is_jagged(feed.role);
            let is_free = matches!(declared.dims[0], Dim::Free(_));
            require!(agrees && is_free == is_batched, "{name:?} has another batch than its result");
            input.name = input_name(name);
        }
        for &(_, batch) in &products {
            let fits = match batch {
                Batch::Along { source, .. } => {
                    let (source, role) = &sources[source];
                    let is_one_more = *role == Role::Offsets(1) && !source.counts_bags;
                    is_batched && !is_jagged(*role) && !is_one_more
                }
                _ => !is_batched,
            };
            require!(fits, "its result has another batch than those beside it");
        }
        for (part, recipe) in spec.parts.iter_mut().zip(&recipes) {
            part.name = part_name(recipe.name());
        }
        let spec = abft_model::plumbing::with_longest(spec)?;
        let graph = serde_json::to_string(&spec).expect("a graph has only numbers and text");
        let products = products.into_iter().map(|it| it.0).collect();
        Ok(Translation {
            graph,
            recipes,
            signature: Signature { sources, feeds, products, is_batched },
        })
    }
}
