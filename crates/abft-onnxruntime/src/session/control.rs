//! The requests of the Python package, as JSON. They are no public interface.

use super::{Session, lock};
use crate::failure::Failure;
use crate::kernel::Kernel;
use abft_model::{Error, Fault, Model, inject};
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Coverage,
    Counts,
    RecentFaults,
    Steps,
    Verify,
    Save { path: String },
    CorruptNext { times: usize },
    FlipWeight { name: String, output: usize, input: usize, mask: u32 },
    FlipRow { name: String, row: usize, byte: usize, mask: u8 },
}

pub(super) fn corrupt_next(kernel: &Kernel, times: usize) -> Result<(), Failure> {
    let mut model = kernel.model_mut();
    let last = model.steps().len() - 1;
    Ok(inject::flip_output(&mut model, last, (0, 0), 1, times)?)
}

fn described(fault: &Fault) -> Value {
    json!({
        "message": Failure::Fault(fault.clone().into()).to_string(),
        "step": fault.step,
        "cause": fault.cause.to_string(),
        "persistence": fault.persistence.to_string(),
        "requests": fault.requests,
        "stored_rows": fault.stored_rows,
        "cpus": fault.cpus,
        "others": Vec::from_iter(fault.others.iter().map(described)),
    })
}

fn act(session: &Session, action: Action) -> Result<Value, Failure> {
    let (kernels, wrong) = (session.kernels(), |why: &str| Failure::Argument(why.to_owned()));
    let flip = |name: &str, flip: &dyn Fn(&mut Model) -> Result<(), Error>| {
        let has_it =
            |it: &&std::sync::Arc<Kernel>| abft_model::plumbing::has_part(&it.model(), name);
        let missing = || wrong(&format!("abft has no layer or table {name:?} in this session"));
        Ok::<_, Failure>(flip(&mut kernels.iter().find(has_it).ok_or_else(missing)?.model_mut())?)
    };
    match action {
        Action::Coverage => {
            let coverage = lock(&session.coverage);
            return Ok(json!([*coverage, coverage.to_string()]));
        }
        Action::Counts => {
            let counters = &session.counters;
            let stats = [&counters.checks, &counters.faults, &counters.recoveries]
                .map(|it| it.load(Relaxed));
            let scrub =
                (session.settings.scrub_bytes_per_second > 0.0).then(|| *lock(&session.progress));
            return Ok(
                json!({ "stats": stats, "faults": lock(&session.faults).by_cause, "scrub": scrub }),
            );
        }
        Action::RecentFaults => {
            return Ok(lock(&session.faults).recent.iter().map(described).collect());
        }
        Action::Steps => return Ok(kernels.iter().map(|it| it.model().to_string()).collect()),
        Action::Verify => {
            let mut found = Vec::new();
            for kernel in &kernels {
                match kernel.model().verify() {
                    Err(Error::Fault(fault)) => found.push(fault),
                    other => other?,
                }
            }
            found.iter().for_each(|fault| session.note(fault));
            return Ok(found.iter().map(|it| described(it)).collect());
        }
        Action::Save { path } => match &kernels[..] {
            [only] => only.model().save(path)?,
            _ => {
                return Err(wrong(
                    "the model has parts with different batch sizes, and a file has only one",
                ));
            }
        },
        Action::CorruptNext { times } => {
            corrupt_next(
                kernels.first().ok_or_else(|| wrong("abft checks no node of this session"))?,
                times,
            )?;
        }
        Action::FlipWeight { name, output, input, mask } => {
            flip(&name, &|model| inject::flip_weight(model, &name, output, input, mask))?;
        }
        Action::FlipRow { name, row, byte, mask } => {
            flip(&name, &|model| inject::flip_row(model, &name, row, byte, mask))?;
        }
    }
    Ok(Value::Null)
}

/// The answer to `[id, action]`: `{"result": ..}` or `{"error": ..}`.
pub fn answer(request: &[u8]) -> String {
    let result = serde_json::from_slice(request).map_err(|error| error.to_string()).and_then(
        |(id, action): (String, _)| {
            let session = Session::find(&id).ok_or("the session does not use abft's provider")?;
            act(&session, action).map_err(|failure| failure.to_string())
        },
    );
    result
        .map_or_else(|error| json!({ "error": error }), |result| json!({ "result": result }))
        .to_string()
}
