//! What a model is given, and the clock that splits its time into stages.

use crate::tables::Batch;
use anyhow::Result;
use std::time::Instant;

/// The dense features of a request.
pub const DENSE: usize = 13;

/// Each MLP includes the conversions before and after it, and each stage the digests of its outputs.
pub const STAGES: [&str; 4] = ["Bottom MLP", "Tables", "Interaction", "Top MLP"];

/// A batch of requests.
pub struct Request {
    pub dense: Vec<f32>,
    pub sparse: Batch,
}

pub trait Score {
    /// Writes one logit for each request, and adds the time of each stage to a `clock`.
    fn score(
        &mut self,
        request: &Request,
        logits: &mut [f32],
        clock: Option<&mut Clock>,
    ) -> Result<()>;
}

pub struct Clock {
    last: Instant,
    /// The time of each of the [`STAGES`] so far.
    pub nanoseconds: [f64; STAGES.len()],
}

impl Clock {
    pub fn start() -> Self {
        Self { last: Instant::now(), nanoseconds: [0.0; _] }
    }

    /// Gives a `stage` the time since the last call.
    pub fn end(&mut self, stage: Option<usize>) {
        let before = std::mem::replace(&mut self.last, Instant::now());
        stage.inspect(|&stage| self.nanoseconds[stage] += (self.last - before).as_nanos() as f64);
    }
}
