//! Whole models: well-known rankers with random weights, and random graphs with their reference.

mod array;
mod case;
mod nodes;
mod rankers;
pub mod saved;

pub use case::GraphCase;
pub use nodes::erf;
pub use rankers::{Precision, Ranker};

use abft_model::{Error, Model, Tensor, Verdict};

/// The values of one input.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant is named after its type")]
pub enum Data {
    F32(Vec<f32>),
    I64(Vec<i64>),
    I32(Vec<i32>),
}

/// The inputs of a call, by their names.
#[derive(Clone, Debug, Default)]
pub struct Requests(pub Vec<(String, Data)>);

impl Requests {
    /// As a model takes them.
    pub fn inputs(&self) -> Vec<(&str, Tensor<'_>)> {
        let tensors = self.0.iter().map(|(name, data)| match data {
            Data::F32(values) => (name.as_str(), values.into()),
            Data::I64(values) => (name.as_str(), values.into()),
            Data::I32(values) => (name.as_str(), values.into()),
        });
        tensors.collect()
    }

    /// The input of this name.
    pub fn get_mut(&mut self, name: &str) -> &mut Data {
        &mut self.0.iter_mut().find(|input| input.0 == name).expect("there is such an input").1
    }

    /// Runs `model` for `count` requests, and gives all its outputs with the result.
    pub fn run(&self, model: &Model, count: usize) -> (Vec<Vec<f32>>, Result<Verdict, Error>) {
        let room = |shape: &[usize]| vec![1234.5; count * shape.iter().product::<usize>()];
        let mut values = Vec::from_iter(model.outputs().iter().map(|output| room(&output.shape)));
        let names = model.outputs().iter().map(|output| output.name.as_str());
        let mut outputs = Vec::from_iter(names.zip(values.iter_mut().map(Vec::as_mut_slice)));
        let result = model.run(&self.inputs(), &mut outputs);
        (values, result)
    }

    /// The bits of all outputs. It panics unless the call passes without an alarm.
    pub fn bits(&self, model: &Model, count: usize) -> Vec<Vec<u32>> {
        let (outputs, result) = self.run(model, count);
        assert!(
            matches!(result, Ok(Verdict::Clean | Verdict::Unchecked)),
            "{result:?} from {model}"
        );
        outputs.iter().map(|values| values.iter().map(|value| value.to_bits()).collect()).collect()
    }
}
