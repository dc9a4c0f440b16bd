//! Whole models, from the request to the score. Each kind has layers of another precision.

use super::{Call, Case, Element, Expected, Operator, Scale, Workload};
use crate::child::window::Ending;
use abft_model::{Backend, Check, Error, Model, Options, Verdict};
use abft_testkit::model::{Precision, Ranker, Requests};
use abft_testkit::seeded;
use rand::Rng;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy)]
struct Spec {
    kind: (Ranker, Precision),
    batch: usize,
    scale: Scale,
}

const DLRM: (Ranker, Precision) = (Ranker::Dlrm, Precision::Static);
const DCN: (Ranker, Precision) = (Ranker::Dcn, Precision::Floats);
const DEEP_FM: (Ranker, Precision) = (Ranker::DeepFm, Precision::Dynamic);

/// A batch of 1 is never split, so with two threads the second only waits.
#[rustfmt::skip]
const SPECS: [(&str, (Ranker, Precision), usize, Scale); 12] = {
    use Scale::*;
    [
        ("model-dlrm-1", DLRM, 1, OneThread),
        ("model-dlrm-48", DLRM, 48, OneThread),
        ("model-dlrm-1-threads", DLRM, 1, TwoThreads),
        ("model-dlrm-48-threads", DLRM, 48, TwoThreads),
        ("model-dcn-1", DCN, 1, OneThread),
        ("model-dcn-48", DCN, 48, OneThread),
        ("model-dcn-1-threads", DCN, 1, TwoThreads),
        ("model-dcn-48-threads", DCN, 48, TwoThreads),
        ("model-deepfm-1", DEEP_FM, 1, OneThread),
        ("model-deepfm-48", DEEP_FM, 48, OneThread),
        ("model-deepfm-1-threads", DEEP_FM, 1, TwoThreads),
        ("model-deepfm-48-threads", DEEP_FM, 48, TwoThreads),
    ]
};

pub fn workloads() -> impl Iterator<Item = Workload> {
    SPECS.into_iter().map(|(name, kind, batch, scale)| Workload {
        name,
        operator: Operator::Model,
        scale,
        generate: Box::new(move |rng| {
            Box::new(Data {
                spec: Spec { kind, batch, scale },
                seed: rng.random(),
                requests: kind.0.requests(rng, batch),
            })
        }),
    })
}

struct Data {
    spec: Spec,
    seed: u64,
    requests: Requests,
}

impl Data {
    /// For two threads, its hidden layers are wide enough that a batch of 48 is split.
    fn model(&self, options: Options) -> Model {
        let (Spec { kind: (kind, precision), scale, .. }, seed) = (self.spec, self.seed);
        let width = if scale == Scale::TwoThreads { 5 } else { 1 };
        kind.build_scaled((seed, width), precision, options).expect("the model is valid")
    }
}

impl Case for Data {
    /// The scores of the portable code, whose steps are each held to the reference elsewhere. It
    /// runs on a thread of its own, so that no scratch memory passes to the children.
    fn expected(&self) -> Expected {
        const SAMPLE: usize = 48;
        let score = || {
            let model = self.model(Options::new().backend(Backend::Scalar).check(Check::Off));
            let sample = self.spec.kind.0.requests(&mut seeded(self.seed), SAMPLE);
            (
                self.requests.bits(&model, self.spec.batch).remove(0),
                sample.bits(&model, SAMPLE).remove(0),
            )
        };
        let run = std::thread::scope(|s| s.spawn(|| abft_model::single_threaded(score)).join());
        let (scores, sample) = run.expect("the model runs without a strike");
        let sample = sample.into_iter().map(|bits| f64::from(f32::from_bits(bits)));
        let mean = sample.clone().sum::<f64>() / SAMPLE as f64;
        let unit = (sample.map(|score| (score - mean).powi(2)).sum::<f64>() / SAMPLE as f64).sqrt();
        Expected { unit, ..Expected::new(Element::F32, bytemuck::cast_slice(&scores).into()) }
    }

    fn call(&self, options: Options) -> Result<Call<'_>, abft_ops::Error> {
        let (model, inputs) = (self.model(options), self.requests.inputs());
        Ok(Box::new(move |out| {
            match &*ManuallyDrop::new(
                model.run(&inputs, &mut [("score", bytemuck::cast_slice_mut(out))]),
            ) {
                Ok(Verdict::Recovered(_)) => Ending::Recovered,
                Ok(_) => Ending::Passed,
                Err(Error::Fault(_)) => Ending::Fault,
                Err(_) => Ending::Refused,
            }
        }))
    }
}
