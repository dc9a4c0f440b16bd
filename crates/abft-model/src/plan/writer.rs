//! Puts the sections of a plan together, as [`program`](crate::program) draws them.

use crate::graph::spec::{Division, InputSpec, Spec};
use crate::program::{Header, Holds, InputRule, Names, OutputRule, Section, words_of};
use crate::steps::ids::Term;
use bytemuck::{Pod, Zeroable};

/// The sections that do not follow from the graph alone.
pub(super) struct Body<'a> {
    pub(super) outputs: &'a [OutputRule],
    pub(super) constants: &'a [u32],
    pub(super) scalars: &'a [u32],
    pub(super) formulas: &'a [Term],
    pub(super) entries: &'a [u32],
}

struct Words(Vec<u32>);

impl Words {
    fn section<T: Pod>(&mut self, values: &[T]) -> Section {
        let start = self.0.len() as u32;
        values.iter().for_each(|value| self.0.extend(words_of(value)));
        Section { start, len: self.0.len() as u32 - start }
    }

    fn names(&mut self, names: &[&str]) -> Names {
        let (mut bytes, mut spans) = (Vec::new(), Vec::new());
        for name in names {
            spans.push(Section {
                start: (4 * self.0.len() + bytes.len()) as u32,
                len: name.len() as u32,
            });
            bytes.extend(name.bytes());
        }
        self.0.extend(bytemuck::pod_collect_to_vec::<u8, u32>(&bytes));
        let mut sorted = Vec::from_iter(0..names.len() as u32);
        sorted.sort_by_key(|&at| names[at as usize]);
        Names { spans: self.section(&spans), sorted: self.section(&sorted) }
    }
}

/// `length_features` counts the features of the inputs that are lengths.
fn rule(input: &InputSpec, length_features: &mut u32) -> InputRule {
    let (holds, ids, shape) = match *input {
        InputSpec::Floats { ref shape } => (Holds::Floats, 0, &shape[..]),
        InputSpec::Ids { ref shape } => (Holds::Ids, 0, &shape[..]),
        InputSpec::JaggedIds => (Holds::JaggedIds, 0, &[][..]),
        InputSpec::JaggedWeights { ids } => (Holds::JaggedWeights, ids, &[][..]),
        InputSpec::Bags { ids, division, ref features } => {
            let holds = match division {
                Division::Offsets => Holds::Offsets,
                Division::Starts => Holds::Starts,
                Division::Lengths => Holds::Lengths,
            };
            (holds, ids, std::slice::from_ref(features))
        }
    };
    let (size, before) = (shape.iter().product::<usize>() as u32, *length_features);
    let mut rule =
        InputRule { holds: holds as u32, size, ids: ids as u32, before, ..InputRule::zeroed() };
    rule.shape.iter_mut().zip(shape).for_each(|(to, &size)| *to = size as u32);
    *length_features = before.saturating_add(if holds == Holds::Lengths { size } else { 0 });
    rule
}

/// The words of the plan, with the sections of `header` filled in.
pub(super) fn write(spec: &Spec, mut header: Header, body: &Body<'_>) -> Vec<u32> {
    let mut words = Words(words_of(&header).to_vec());
    let rules = Vec::from_iter(
        spec.inputs.iter().map(|input| rule(&input.kind, &mut header.length_features)),
    );
    header.inputs = words.section(&rules);
    header.outputs = words.section(body.outputs);
    header.input_names =
        words.names(&Vec::from_iter(spec.inputs.iter().map(|it| it.name.as_str())));
    header.output_names =
        words.names(&Vec::from_iter(spec.outputs.iter().map(|it| it.name.as_str())));
    header.constants = words.section(body.constants);
    header.scalars = words.section(body.scalars);
    header.formulas = words.section(body.formulas);
    header.entries = words.section(body.entries);
    words.0[..words_of(&header).len()].copy_from_slice(words_of(&header));
    words.0
}
