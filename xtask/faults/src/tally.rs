//! The counts of one campaign.

use crate::model::Model;
use abft_ops::{Check, Options};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    Paper,
    Default,
}

impl Scheme {
    pub fn options(self) -> Options {
        Options::new().check(if self == Self::Paper { Check::Paper } else { Check::Default })
    }
}

/// One row of the JSON file.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Tally {
    pub operator: &'static str,
    pub scheme: Scheme,
    pub site: &'static str,
    pub model: Model,
    pub trials: u64,
    /// Trials whose output differs from the reference.
    pub changed: u64,
    /// Those of them that raised no alarm.
    pub missed: u64,
    /// Alarms although nothing was corrupted.
    pub false_alarms: u64,
}

/// What one trial showed.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub corrupted: bool,
    pub changed: bool,
    pub alarm: bool,
}

impl Tally {
    pub fn new(operator: &'static str, site: &'static str, model: Model, scheme: Scheme) -> Self {
        Self { operator, scheme, site, model, trials: 0, changed: 0, missed: 0, false_alarms: 0 }
    }

    pub fn record(&mut self, Outcome { corrupted, changed, alarm }: Outcome) {
        self.trials += 1;
        self.changed += u64::from(changed);
        self.missed += u64::from(changed && !alarm);
        self.false_alarms += u64::from(alarm && !corrupted);
    }

    /// Whether the default check misses what it promises to catch, or raises a false alarm.
    pub fn breaks_a_promise(&self) -> bool {
        let allowed = match self.model {
            Model::None => 0,
            _ if self.site == "pooling" => self.changed,
            model if model.is_proven() => 0,
            _ => self.changed / 100_000,
        };
        let allowed = allowed_in_floats(self).unwrap_or(allowed);
        let wrong_when_clean = self.model == Model::None && self.changed > 0;
        self.scheme == Scheme::Default && (self.missed > allowed || self.false_alarms > 0)
            || wrong_when_clean
    }
}

/// The most faults in float outputs that may be missed, or `None` if the site is checked exactly.
fn allowed_in_floats(&Tally { site, model, changed, .. }: &Tally) -> Option<u64> {
    let is_single = matches!(model, Model::OneBit | Model::RandomByte);
    match site {
        "f32_outputs" if is_single => Some(0),
        "f32_outputs" => Some(changed / 100),
        "bf16_outputs" | "f16_outputs" if is_single => Some(changed / 1000),
        // A swap makes two errors of one size, which cancel wherever their keys nearly agree.
        "bf16_outputs" if model == Model::Swap => Some(changed / 3),
        "bf16_outputs" | "f16_outputs" => Some(changed / 10),
        _ => None,
    }
}

/// An overlay for a hook: the bits to flip in each accumulator of a call.
pub type Flips = std::sync::Arc<std::sync::Mutex<Vec<u32>>>;

/// Sets `flips` to what turns `right` into `wrong`.
pub fn set_flips(flips: &Flips, right: &[u32], wrong: &[u32]) {
    let mut flips = flips.lock().expect("no holder panics");
    flips.clear();
    flips.extend(right.iter().zip(wrong).map(|(right, wrong)| right ^ wrong));
}

/// Applies the flips from position `first` on to `values`.
pub fn apply_flips(flips: &Flips, first: usize, values: &mut [u32]) {
    let flips = flips.lock().expect("no holder panics");
    values.iter_mut().zip(&flips[first..]).for_each(|(value, flip)| *value ^= flip);
}
