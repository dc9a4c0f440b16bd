//! Checked pooling of embedding rows.
//!
//! `batch` splits the bags of one table or many over threads, `task` walks one thread's features,
//! and `chunk` takes their bags a few dozen at a time. For those, `sum` and `reader` add up the rows
//! and take their CRCs on the way, `finish` turns the sums into outputs, and `judge` holds them against
//! the caller's arguments: by the checks in `quick`, and where those cannot tell, by those in `exact`.
//! Bags of one row each take a shorter way, through `gather`.
//! A kind of row is a decoder in `decode`, and an entry in `format`.

mod address;
mod batch;
mod chunk;
mod decode;
mod exact;
mod feature;
mod finish;
mod format;
mod gather;
mod job;
mod judge;
mod lookups;
mod prefetch;
mod pruning;
mod quick;
mod reader;
mod single;
mod staging;
mod sum;
mod table;
mod task;
mod word;
mod work;

pub use batch::Destination;
pub use feature::{Cause, Check};
pub use format::{Bits, RowFormat, RowLayout};
pub use single::Pool;
pub use table::{Checks, Table};

/// What `abft-ops` needs beyond [`Pool`].
#[doc(hidden)]
pub mod plumbing {
    pub use super::batch::{Batch, with_features};
    pub use super::feature::Feature;
    pub use super::format::CHECK_BYTES;
    pub use super::job::{Arrangement, Hit};
    pub use super::lookups::{Division, Ints, Lookups, Scaling};
    pub use super::pruning::{PRUNED, map_entry, mapped_row};
}
