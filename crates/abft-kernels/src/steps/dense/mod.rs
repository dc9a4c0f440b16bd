//! Layers of f32.
//!
//! An output starts at its bias, and is `sum = fma(x[p], w[p], sum)` for each p in order. It has a
//! lane of its own, so every backend gives the same bits, and so does a second computation.
//!
//! The check is a *screen*. With a fixed factor c for each column, the outputs y of a row must
//! satisfy `Σ c·y = Σ x[p]·s[p] + Σ c·bias`, where `s[p] = Σ c·w[p]` is stored. The two sides may
//! differ by a few times the round-off that is usual for values of this size. That is no bound, so
//! the screen raises no alarm: a row that it doubts is computed again, and compared bit for bit.

mod packing;
mod run;
mod tile;

pub use packing::DenseShape;
pub use run::Dense;
