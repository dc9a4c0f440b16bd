//! Checked pooling of embedding rows.
//!
//! A *feature* is some bags with their table. A *chunk* is up to 64 bags that are pooled and checked
//! together. There are always two `Chunk`s, one that writes and one that checks. Each is made from the
//! caller's arguments, so that no single fault misleads both. `Feature::scheme` picks the check:
//!
//! | Bags | The loop that writes | The check of the sums |
//! |---|---|---|
//! | *Singles*: each has one index and no weight | Only copies | The same loop again, in other lanes. It takes the CRCs and compares every bit |
//! | Any other | Also takes the CRCs, the expected sums and the index checksum | `sum_check`. At `Strict`, then also the second loop |
//! | At `Paper` | Also keeps the paper's totals | A comparison with those |
//!
//! # One call
//!
//! Three requests each look up one row of the table `users`, and a bag of `items`: `[7, 2]`, `[]` and
//! `[5, 5, 9]`. The tables hold 8-bit codes, and the outputs are f16. A bit of row 9 has flipped.
//!
//! 1. In `abft-ops`, `run_batched` (`bag/run.rs`) and `bag/call.rs` make two features of three bags.
//!    Each points at its table's `Plan`, and at the caller's own indices.
//! 2. `Batch::new` verifies the plans, validates all indices and offsets, and notes that the bags of
//!    `users` are singles. It starts the initial prefetch. Nothing has been written yet.
//! 3. `Batch::run` finds the call too small to split, so one task gets all of it.
//! 4. `driver::run` makes the two chunks, and calls `Task::pool` for each feature.
//! 5. For `users`, `Chunk::advance` takes the three bags, and `loops::singles` decodes their rows to
//!    f32. `finish::run` rounds those sums to the f16 outputs.
//! 6. `Task::check` works on the other chunk. It rounds again and compares with the outputs. Then it runs
//!    `loops::singles` in mirrored lanes, which compares the sums and each row's CRC. All agree, so the
//!    task adds the addresses of these outputs to its *coverage checksum*.
//! 7. For `items`, `loops::bags` adds up the rows of each bag. On the way it computes their CRCs, what
//!    each bag must add up to by its rows' check words, and a checksum of the indices that it has read.
//! 8. `Task::check` finds that a CRC was wrong, but not whose. `blame::causes` reads the chunk's rows
//!    again, finds row 9, and fails only the third bag, with `Cause::Row`.
//! 9. `Batch::run` ends by verifying the plans again, and by comparing the coverage checksum with that of
//!    all outputs, so that a skipped chunk shows. `abft-ops` then reports the bag, or pools it again.
//!
//! In a small call, neighbouring features of singles that are alike are *joined* in one chunk. With
//! padding or a pruning map, the loops read a copy of the indices, which `staging` makes and checks.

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
mod sum_check;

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
