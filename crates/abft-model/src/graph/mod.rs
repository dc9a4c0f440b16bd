//! The graph: what a model computes, and nothing about how.
//!
//! `spec` is the data, which is also what a file holds. `infer` gives each node its type, and so
//! validates a graph, whether it is being built or loaded. `length` has the sizes that
//! vary from call to call, and `recognize` finds larger operators among the small ones of a front end.
//! The other files are the builder.

mod builder;
mod ids;
#[doc(hidden)]
pub mod infer;
mod layers;
#[doc(hidden)]
pub mod length;
mod lookups;
mod math;
mod prune;
mod recognize;
mod sequences;
mod shapes;
#[doc(hidden)]
pub mod spec;

pub use builder::{Graph, Value};
pub(crate) use infer::{Element, Typed, broadcast};
pub use layers::{Codes, Layer};
pub use lookups::{Feature, Jagged, Padded, Pooling, Table};
pub use sequences::Attention;
pub use spec::IdOp;
