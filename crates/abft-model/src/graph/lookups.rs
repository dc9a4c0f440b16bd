//! The builder: tables, and the three forms that their ids come in.

use super::builder::Handle;
use super::spec::{Division, Input, InputSpec, Op, PartKind};
use crate::error::ensure;
use crate::part::Part;
use crate::{Error, Graph, Value};
use abft_ops::EmbeddingBag;

/// The rows of a table. Any number of nodes can look them up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Table(Handle);

/// How the rows of a bag become one. An empty bag gives zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Pooling {
    /// Their sum.
    Sum,
    /// Their sum, times one over their number.
    Mean,
}

/// The names of the inputs that hold bags of any length, for [`Graph::jagged`].
///
/// With F features and B requests there are F·B bags: those of the first feature for all requests,
/// then those of the second, and so on, as in TorchRec and FBGEMM.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Jagged<'a> {
    ids: &'a str,
    bags: (&'a str, Division),
    weights: Option<&'a str>,
    features: usize,
}

impl<'a> Jagged<'a> {
    fn new(ids: &'a str, bags: (&'a str, Division)) -> Self {
        Self { ids, bags, weights: None, features: 1 }
    }

    /// Bag b is `ids[offsets[b]..offsets[b + 1]]`.
    pub fn with_offsets(ids: &'a str, offsets: &'a str) -> Self {
        Self::new(ids, (offsets, Division::Offsets))
    }

    /// Bag b starts at `ids[starts[b]]` and the last runs to the end, as is PyTorch's default.
    pub fn with_starts(ids: &'a str, starts: &'a str) -> Self {
        Self::new(ids, (starts, Division::Starts))
    }

    /// Bag b has the next `lengths[b]` ids.
    pub fn with_lengths(ids: &'a str, lengths: &'a str) -> Self {
        Self::new(ids, (lengths, Division::Lengths))
    }

    /// The number of features, which is 1 unless changed.
    pub fn features(self, features: usize) -> Self {
        Self { features, ..self }
    }

    /// Adds an input of floats, with a factor for each id.
    pub fn weights(self, weights: &'a str) -> Self {
        Self { weights: Some(weights), ..self }
    }
}

/// One bag for each request, out of [`Jagged`] inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Feature {
    bags: Handle,
    feature: usize,
    weights: Option<usize>,
    padding: Option<u32>,
}

impl Feature {
    /// Leaves this id out wherever it occurs, also from the length of a mean.
    pub fn padding(self, id: u32) -> Self {
        Self { padding: Some(id), ..self }
    }
}

/// Bags of one length, which lie along the last axis of some ids.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Padded {
    ids: Value,
    padding: Option<i64>,
    weights: Option<Value>,
}

impl Padded {
    /// Every id counts.
    pub fn new(ids: Value) -> Self {
        Self { ids, padding: None, weights: None }
    }

    /// Leaves this id out wherever it occurs, also from the length of a mean. It need not name a row.
    pub fn padding(self, id: i64) -> Self {
        Self { padding: Some(id), ..self }
    }

    /// A factor for each id. They must be an input or a slice of one, with the shape of the ids.
    pub fn weights(self, weights: Value) -> Self {
        Self { weights: Some(weights), ..self }
    }
}

impl Graph {
    /// Takes over a table of any format, with its pruning map.
    ///
    /// # Errors
    /// If a layer, a table or a constant has this name.
    pub fn table(&mut self, name: &str, table: EmbeddingBag<'static>) -> Result<Table, Error> {
        let kind = PartKind::Table { dim: table.format().dim };
        self.part(name, kind, |_| Ok(Part::table(table))).map(Table)
    }

    /// Adds the inputs of some jagged features, and returns those in order.
    ///
    /// # Errors
    /// If a name is taken, or the features are none or above [`Graph::MAX_NODES`].
    pub fn jagged(&mut self, jagged: Jagged<'_>) -> Result<Vec<Feature>, Error> {
        let (Jagged { bags: (bags, division), features, .. }, most) = (jagged, Self::MAX_NODES);
        // All is checked first, since an input that was added by mistake could not be left out of a call.
        let names = Vec::from_iter([jagged.ids, bags].into_iter().chain(jagged.weights));
        for (at, name) in names.iter().enumerate() {
            self.typed.validate_new(0, name)?;
            ensure!(!names[..at].contains(name), Value, "two inputs have the name {name:?}");
        }
        ensure!(
            (1..=most).contains(&features),
            Limit,
            "{bags:?} has {features} features, outside 1..={most}"
        );
        let mut add =
            |name: &str, kind| self.typed.add_input(Input { name: name.to_owned(), kind });
        let ids = add(jagged.ids, InputSpec::JaggedIds)?;
        let bags = add(bags, InputSpec::Bags { ids, division, features })?;
        let weights =
            jagged.weights.map(|name| add(name, InputSpec::JaggedWeights { ids })).transpose()?;
        Ok((0..features)
            .map(|feature| Feature { bags: self.handle(bags), feature, weights, padding: None })
            .collect())
    }

    /// The row of each id, along a new last axis.
    ///
    /// # Errors
    /// Unless `ids` holds ids.
    pub fn embedding(&mut self, Table(table): Table, ids: Value) -> Result<Value, Error> {
        self.node("embedding", |it| {
            Ok(Op::Embedding { part: it.own(table)?, ids: it.index(ids)?, from_end: false })
        })
    }

    /// Pools the bag of a jagged feature, with the bits of [`EmbeddingBag::run`].
    ///
    /// # Errors
    /// If an argument belongs to another graph.
    pub fn embedding_bag(
        &mut self,
        Table(table): Table,
        bags: Feature,
        pooling: Pooling,
    ) -> Result<Value, Error> {
        let (Feature { bags, feature, weights, padding }, mean) = (bags, pooling == Pooling::Mean);
        self.node("embedding_bag", |it| {
            Ok(Op::JaggedBag {
                part: it.own(table)?,
                bags: it.own(bags)?,
                feature,
                weights,
                padding,
                mean,
            })
        })
    }

    /// Pools padded bags in the same way. A row takes the place of the last axis of their ids.
    ///
    /// # Errors
    /// If the ids have no axis, or the weights another shape.
    pub fn padded_bag(
        &mut self,
        Table(table): Table,
        bags: Padded,
        pooling: Pooling,
    ) -> Result<Value, Error> {
        let (Padded { ids, padding, weights }, mean) = (bags, pooling == Pooling::Mean);
        self.node("padded_bag", |it| {
            let weights = weights.map(|weights| it.index(weights)).transpose()?;
            Ok(Op::PaddedBag {
                part: it.own(table)?,
                ids: it.index(ids)?,
                weights,
                padding,
                mean,
                from_end: false,
            })
        })
    }
}
