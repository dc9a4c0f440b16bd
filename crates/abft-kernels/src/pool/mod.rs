//! Checked pooling of embedding rows.
//!
//! A call takes one path. `batch` validates its features and splits them over threads. `driver` takes
//! each feature a chunk of bags at a time: one of the `loops` adds up their rows, `finish` makes
//! outputs of the sums, and then both are checked. `blame` names the bags of a chunk that failed.
//! In a small call, neighbouring features that are alike share one chunk.
//!
//! `Feature::scheme` is the whole rule for how the sums are checked: by `ledger`, by a second
//! computation in `loops`, or by both.

// Each module uses only those above it.

// What a table stores, and how it is read.
mod format;

mod decode;

mod word;

mod plan;

mod table;

// The arguments of a call.
mod lookups;

mod feature;

// A chunk of bags, from its indices to its verdicts.
mod chunk;
mod staging;

mod prefetch;

mod reader;

mod finish;
mod ledger;

mod loops;

mod blame;

mod driver;

// The calls.
mod batch;

mod single;

pub use batch::Destination;
pub use feature::{Cause, Check};
pub use format::{Bits, RowFormat, RowLayout};
pub use single::Pool;
pub use table::{Checks, Table};

/// What `abft-ops` needs beyond [`Pool`].
#[doc(hidden)]
pub mod plumbing {
    pub use super::batch::{Batch, with_features};
    pub use super::driver::{Arrangement, Hit};
    pub use super::feature::Feature;
    pub use super::format::CHECK_BYTES;
    pub use super::lookups::{Division, Ints, Lookups, Scaling, Span};
    pub use super::plan::Plan;
    pub use super::word::{PRUNED, map_entry, mapped_row};
}
