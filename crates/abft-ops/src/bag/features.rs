//! The arguments of a call on many tables whose bags come in one batch.

use super::call::Part;
use super::{Bags, EmbeddingBag, validate};
use crate::Error;
use crate::error::{ensure, invalid};
use abft_kernels::pool::plumbing::{Arrangement, Division, Lookups, Span};
use std::ops::Range;

/// The bags of F features for B requests, for [`EmbeddingBag::run_batched`].
///
/// There are F·B bags: those of the first feature for all requests, then those of the second, and
/// so on. Row b of the output holds the pooled rows of request b for each feature, side by side.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Features<'a> {
    bags: Bags<'a>,
    tables: Option<&'a [usize]>,
    pooled: bool,
}

impl<'a> Features<'a> {
    /// One feature for each table, in their order.
    pub fn new(bags: Bags<'a>) -> Self {
        Self { bags, tables: None, pooled: true }
    }

    /// Says which table each feature reads. Several features can read the same one.
    pub fn tables(self, of_each_feature: &'a [usize]) -> Self {
        Self { tables: Some(of_each_feature), ..self }
    }

    /// Whether the bags are pooled. If not, they only say which feature each index belongs to, and
    /// the output has one row for each index. All tables that are read must then have one dimension.
    pub fn pooled(self, pooled: bool) -> Self {
        Self { pooled, ..self }
    }

    #[inline]
    fn len(&self, tables: &[&EmbeddingBag<'_>]) -> usize {
        self.tables.map_or(tables.len(), <[_]>::len)
    }

    #[inline]
    fn table(&self, feature: usize) -> usize {
        self.tables.map_or(feature, |tables| tables[feature])
    }

    #[inline]
    pub(super) fn arrangement(&self) -> Arrangement {
        if self.pooled { Arrangement::SideBySide } else { Arrangement::Stacked }
    }

    /// The rows and the width of the output. This checks all that the kernels do not.
    #[inline]
    pub(super) fn shape(&self, tables: &[&EmbeddingBag<'_>]) -> Result<(usize, usize), Error> {
        let (features, bags, mut width) = (self.len(tables), self.bags.count(), 0_usize);
        ensure!(
            bags.is_multiple_of(features),
            Shape,
            "{bags} bags are not a whole number for each of {features} features"
        );
        for feature in 0..features {
            let (table, count) = (self.table(feature), tables.len());
            let missing =
                || invalid!(Index, "feature {feature} reads table {table}, outside 0..{count}");
            let dim = tables.get(table).ok_or_else(missing)?.format().dim;
            let fits = self.pooled || feature == 0 || dim == width;
            ensure!(
                fits,
                Shape,
                "without pooling, feature {feature} has dimension {dim}, but feature 0 has {width}"
            );
            width = if self.pooled { width.saturating_add(dim) } else { dim };
        }
        let len = self.bags.lookups.indices.len();
        if !self.pooled || features == 0 {
            validate::division(&self.bags)?;
        }
        Ok((if self.pooled { bags / features.max(1) } else { len }, width))
    }

    /// One bag for each index, if the features are not pooled.
    #[inline]
    pub(super) fn unpooled(&self) -> Option<Bags<'a>> {
        let (all, division) = (self.bags.lookups, Division::Singles);
        let lookups = Lookups { division, count: all.indices.len(), ..all };
        (!self.pooled).then_some(Bags { lookups, ..self.bags })
    }

    /// The bags of each feature, once [`Features::shape`] has passed. Without pooling, they are parts
    /// of `unpooled`.
    #[inline]
    pub(super) fn parts<'t>(
        &'t self,
        tables: &'t [&'t EmbeddingBag<'t>],
        unpooled: Option<&'t Bags<'t>>,
    ) -> impl Iterator<Item = Part<'t>> {
        let (count, rest) = (self.len(tables), self.bags.lookups.all());
        Parts {
            features: self,
            tables,
            unpooled,
            left: 0..count,
            each: rest.count / count.max(1),
            rest,
        }
    }

    /// Names the first index, offset or length that is out of range.
    #[cold]
    pub(super) fn validate(&self, tables: &[&EmbeddingBag<'_>]) -> Result<(), Error> {
        validate::division(&self.bags)?;
        for (feature, part) in self.parts(tables, None).enumerate() {
            let checked = validate::indices(part.table, part.bags, part.span);
            checked.map_err(|error| error.within(format_args!("feature {feature}")))?;
        }
        Ok(())
    }
}

/// The iterator of [`Features::parts`]. As a closure in `map` it is inlined in some crates and not
/// in others, where each feature then takes several nanoseconds longer.
struct Parts<'t> {
    features: &'t Features<'t>,
    tables: &'t [&'t EmbeddingBag<'t>],
    unpooled: Option<&'t Bags<'t>>,
    /// The features that are still to come, the number of bags of each, and those bags.
    left: Range<usize>,
    each: usize,
    rest: Span,
}

impl<'t> Iterator for Parts<'t> {
    type Item = Part<'t>;

    #[inline(always)]
    fn next(&mut self) -> Option<Part<'t>> {
        let table = self.tables[self.features.table(self.left.next()?)];
        let bags = &self.features.bags;
        let (span, rest) = bags.lookups.split(self.rest, self.each);
        self.rest = rest;
        let singles = Span { first: span.start, count: span.positions().len(), ..span };
        Some(self.unpooled.map_or(Part { table, bags, span }, |bags| Part {
            table,
            bags,
            span: singles,
        }))
    }
}
