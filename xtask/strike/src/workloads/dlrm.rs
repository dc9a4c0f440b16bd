//! The whole model of the `dlrm` example, from the request to the logit.

#[path = "../../../../crates/abft-ops/examples/dlrm/mlp.rs"]
mod mlp;
#[path = "../../../../crates/abft-ops/examples/dlrm/model.rs"]
mod model;
#[path = "../../../../crates/abft-ops/examples/dlrm/random.rs"]
mod random;

use super::{Call, Case, Element, Expected, Operator, Scale, Workload};
use abft_ops::{Backend, Check, Error, Options};
use abft_testkit::seeded;
use model::{Batch, Dlrm, Workspace};
use rand::Rng;
use random::Sizes;
use std::cell::RefCell;
use std::sync::OnceLock;

const SIZES: Sizes =
    Sizes { batch: 16, bottom: &[128, 64, 32], tables: 8, rows: 500, bag: 8, top: &[256, 128, 1] };

/// More than the combinations of backend, level and response.
const MOST_OPTIONS: usize = 128;

thread_local! {
    /// A child allocates it in its first call, so it is struck as scratch memory.
    static WORKSPACE: RefCell<Box<Workspace>> = RefCell::default();
}

pub fn workloads() -> impl Iterator<Item = Workload> {
    std::iter::once(Workload {
        name: "dlrm",
        operator: Operator::Dlrm,
        scale: Scale::OneThread,
        generate: Box::new(|rng| {
            Box::new(Data { seed: rng.random(), built: [const { OnceLock::new() }; MOST_OPTIONS] })
        }),
    })
}

struct Data {
    seed: u64,
    /// The models that calls borrow their tables from, one for each call.
    built: [OnceLock<(Dlrm, Batch)>; MOST_OPTIONS],
}

impl Case for Data {
    /// The logits of the portable code, whose operators are each held to the reference elsewhere.
    /// It runs on a thread of its own, so that no scratch memory passes to the children.
    fn expected(&self) -> Expected {
        let mut logits = [0.0_f32; SIZES.batch];
        let options = Options::new().backend(Backend::Scalar).check(Check::Off);
        let score = || self.call(options)?(bytemuck::cast_slice_mut(&mut logits));
        let run = std::thread::scope(|s| s.spawn(|| abft_ops::single_threaded(score)).join());
        assert!(matches!(run, Ok(Ok(_))), "without a strike, the model gave {run:?}");
        Expected { element: Element::F32, bytes: bytemuck::cast_slice(&logits).into() }
    }

    fn call(&self, options: Options) -> Result<Call<'_>, Error> {
        let (mut model, batch) = random::build(&mut seeded(self.seed), &SIZES)?;
        model.set_options(options)?;
        let free = self.built.iter().find(|slot| slot.get().is_none());
        let (model, batch) = free.expect("MOST_OPTIONS is too low").get_or_init(|| (model, batch));
        let lookups = model.lookups(batch);
        Ok(Box::new(move |out| {
            let logits = bytemuck::cast_slice_mut(out);
            WORKSPACE.with_borrow_mut(|work| model.score((&batch.dense, &lookups), work, logits))
        }))
    }
}
