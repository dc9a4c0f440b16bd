//! The suites that time `EmbeddingBag`.

pub mod bag;
pub mod cliffs;
pub mod criteo;
pub mod float;
pub mod lookup;
mod race;
mod rows;
mod table;
mod work;

pub use rows::{Element, Rows};
pub use work::{Batch, Draw, Work};
