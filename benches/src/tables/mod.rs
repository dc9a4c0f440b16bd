//! The suites that time `EmbeddingBag`.

pub mod bag;
pub mod cliffs;
pub mod criteo;
pub mod float;
pub mod lookup;
mod race;
mod rows;
mod table;
pub mod torchrec;
mod work;

pub use race::SMALL_TABLE;
pub use rows::{Element, Rows};
pub use table::for_peer;
pub use work::{Batch, Draw, Work};
