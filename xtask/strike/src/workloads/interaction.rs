//! The calls of `Interaction`.

use super::{Call, Case, Element, Expected, Operator, Scale, Workload, boxed};
use abft_ops::{Error, Interaction, Options};
use abft_testkit::InteractionCase;

/// The requests, the vectors of each, and their dimension.
type Sizes = (usize, usize, usize);

/// With each, whether the dense vector lies apart and is copied, and the gap between input rows.
const TABLE: &[(&str, Sizes, bool, usize, Scale)] = &[
    ("interaction-16", (32, 27, 16), true, 0, Scale::OneThread),
    ("interaction-128", (8, 27, 128), false, 0, Scale::OneThread),
    ("interaction-ragged", (40, 9, 37), true, 3, Scale::OneThread),
    ("interaction-threads", (64, 27, 128), true, 0, Scale::TwoThreads),
    ("interaction-small", (1, 5, 4), true, 0, Scale::Stepped),
];

pub fn workloads() -> impl Iterator<Item = Workload> {
    TABLE.iter().map(|&(name, sizes, apart, gap, scale)| Workload {
        name,
        operator: Operator::Interaction,
        scale,
        generate: Box::new(move |rng| {
            let plain = InteractionCase::uniform(rng, sizes);
            let case = InteractionCase { apart, copy_dense: apart, gap, ..plain };
            Box::new(Data { inputs: case.inputs(), case })
        }),
    })
}

struct Data {
    case: InteractionCase,
    inputs: [Vec<f32>; 2],
}

impl Case for Data {
    fn expected(&self) -> Expected {
        Expected::new(Element::F32, bytemuck::cast_slice(&self.case.expected()).into())
    }

    fn call(&self, options: Options) -> Result<Call<'_>, Error> {
        let interaction: Interaction = self.case.build(options)?;
        let vectors = self.case.vectors(&self.inputs);
        Ok(boxed(move |out| interaction.run(vectors, bytemuck::cast_slice_mut(out))))
    }
}
