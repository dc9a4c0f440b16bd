//! Finds the largest groups of nodes that can each run as one model.
//!
//! Whether a node can be translated depends on its neighbours: a shape that we know in our own group
//! is of no use outside it. So all nodes are tried together first. Then the groups between those that
//! were declined are tried alone, again and again, until none declines a node.

use crate::onnx::{Declarations, Dim, Graph};
use crate::translate::{Declined, Translation, Translator};
use std::collections::{BTreeMap, HashMap, HashSet};

#[derive(Debug, Default)]
pub struct Partition {
    /// The positions of their nodes, in an order in which they can run.
    pub groups: Vec<Vec<usize>>,
    /// In the order in which they were found. A later one may only follow from an earlier.
    pub declined: Vec<(usize, Declined)>,
    /// Those of the graph, and all shapes that the translation has found.
    pub declared: Declarations,
}

/// Translates the nodes at these positions, or gives those that cannot be, with the reasons.
pub fn translate<'a>(
    graph: &Graph<'a>,
    (nodes, outputs): (&[usize], &[&str]),
    declared: &Declarations,
) -> Result<Translation<'a>, Vec<(usize, Declined)>> {
    let mut translator = Translator::new(graph, declared);
    let mut failure = |&at: &usize| Some((at, translator.add(&graph.nodes[at]).err()?));
    let failures = Vec::from_iter(nodes.iter().filter_map(&mut failure));
    if !failures.is_empty() {
        return Err(failures);
    }
    if outputs.is_empty() {
        return Err(nodes
            .iter()
            .map(|&at| (at, Declined("nothing reads its result".into())))
            .collect());
    }
    let producer = |(output, why): (usize, _)| {
        let writes = |&&at: &&usize| graph.nodes[at].outputs.iter().any(|it| it == outputs[output]);
        (nodes.iter().find(writes).map_or(0, |&at| at), why)
    };
    translator.finish(outputs).map_err(|failures| failures.into_iter().map(producer).collect())
}

/// The values of a group that other nodes or the caller read.
fn outputs_of<'g>(graph: &'g Graph<'_>, group: &[usize]) -> Vec<&'g str> {
    let inside = HashSet::<&usize>::from_iter(group);
    let others = graph.nodes.iter().enumerate().filter(|it| !inside.contains(&it.0));
    let needed = others.flat_map(|it| it.1.reads()).chain(graph.outputs.iter().map(String::as_str));
    let (needed, own) =
        (HashSet::<&str>::from_iter(needed), group.iter().flat_map(|&at| &graph.nodes[at].outputs));
    own.map(String::as_str).filter(|it| needed.contains(it)).collect()
}

/// Sets of nodes that grow by union.
struct Sets(Vec<usize>);

impl Sets {
    fn find(&mut self, mut at: usize) -> usize {
        while self.0[at] != at {
            self.0[at] = self.0[self.0[at]];
            at = self.0[at];
        }
        at
    }

    fn join(&mut self, a: usize, b: usize) {
        let root = self.find(a);
        self.0[root] = self.find(b);
    }
}

impl Partition {
    /// With `loses_captures`, the runtime gives a group no value that only a subgraph reads.
    pub fn of(graph: &Graph<'_>, loses_captures: bool) -> Self {
        let (order, mut translator) = (graph.order(), Translator::new(graph, &graph.declared));
        let failure = |&at: &usize| Some((at, translator.add(&graph.nodes[at]).err()?));
        let declined = order.iter().filter_map(failure).collect();
        let declared = graph.declared.clone().into_iter().chain(translator.shapes()).collect();
        let mut partition = Self { groups: Vec::new(), declined, declared };
        loop {
            partition.groups = partition.group(graph, &order);
            let mut failures = BTreeMap::new();
            for group in &partition.groups {
                let outputs = outputs_of(graph, group);
                failures.extend(
                    translate(graph, (group, &outputs), &partition.declared)
                        .err()
                        .into_iter()
                        .flatten(),
                );
                failures.extend(lost_captures(graph, group).filter(|_| loses_captures));
            }
            if failures.is_empty() {
                return partition;
            }
            partition.declined.extend(failures);
        }
    }

    /// A node's *level* is the most times that a path from it changes between our nodes and others. No
    /// path leaves a level and comes back, so any of our nodes of one level can be fused. Those are
    /// joined that are neighbours, or whose inputs have a batch size of the same name.
    fn group(&self, graph: &Graph<'_>, order: &[usize]) -> Vec<Vec<usize>> {
        let others = HashSet::<usize>::from_iter(self.declined.iter().map(|it| it.0));
        let (producers, is_ours) = (graph.producers(), |at: usize| !others.contains(&at));
        let (mut levels, mut sets) = (vec![0; order.len()], Sets((0..order.len()).collect()));
        for &at in order.iter().rev() {
            for &before in graph.nodes[at].reads().filter_map(|it| producers.get(it)) {
                levels[before] =
                    levels[before].max(levels[at] + usize::from(is_ours(before) != is_ours(at)));
            }
        }
        let mut by_batch = HashMap::new();
        for &at in order.iter().filter(|&&at| is_ours(at)) {
            for name in graph.nodes[at].reads().filter(|&it| !graph.constants.contains_key(it)) {
                let neighbour =
                    producers.get(name).filter(|&&it| is_ours(it) && levels[it] == levels[at]);
                let batch = match self.declared.get(name).and_then(|it| it.dims.first()) {
                    Some(Dim::Free(batch)) if !batch.is_empty() => (Some(batch.as_str()), ""),
                    Some(Dim::Fixed(_)) => (None, ""),
                    _ => (None, name),
                };
                let other = neighbour
                    .copied()
                    .unwrap_or_else(|| *by_batch.entry((levels[at], batch)).or_insert(at));
                sets.join(at, other);
            }
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        order
            .iter()
            .filter(|&&at| is_ours(at))
            .for_each(|&at| groups.entry(sets.find(at)).or_default().push(at));
        groups.into_values().collect()
    }
}

/// The nodes of a group whose subgraphs read a value from outside that no node has as an input.
fn lost_captures(graph: &Graph<'_>, group: &[usize]) -> impl Iterator<Item = (usize, Declined)> {
    let nodes = group.iter().map(|&at| &graph.nodes[at]);
    let present =
        HashSet::<&String>::from_iter(nodes.flat_map(|it| it.inputs.iter().chain(&it.outputs)));
    group.iter().filter_map(move |&at| {
        let is_lost = |it: &&String| !present.contains(it) && !graph.constants.contains_key(*it);
        let name = graph.nodes[at].captures.iter().find(is_lost)?;
        Some((
            at,
            Declined(format!("only its body reads {name:?}, which takes a later ONNX Runtime")),
        ))
    })
}
