//! What a model stores: its layers, tables and constants. Each is a *part*, with a name.

use crate::error::{grow, zeroed};
use crate::protected::Protected;
use crate::{Cause, Error, Fault, OnFault, Options};
use abft_kernels::Kernels;
use abft_kernels::steps::DenseShape;
use abft_ops::{EmbeddingBag, Linear};
use std::collections::BTreeSet;

#[derive(Debug)]
pub(crate) enum Part {
    Layer(Linear),
    Floats(Floats),
    Table(StoredTable),
}

#[derive(Debug)]
pub(crate) struct StoredTable {
    pub(crate) table: EmbeddingBag<'static>,
    /// The rows that were replaced since it was built or loaded, and so are not in its file.
    pub(crate) replaced: BTreeSet<usize>,
}

impl Part {
    pub(crate) fn table(table: EmbeddingBag<'static>) -> Self {
        Self::Table(StoredTable { table, replaced: BTreeSet::new() })
    }

    /// Gives an operator the model's options. It is the model that recovers, not the operator.
    pub(crate) fn set_options(&mut self, options: Options) -> Result<(), abft_ops::Error> {
        let options = options.on_fault(OnFault::Report);
        match self {
            Self::Layer(layer) => layer.set_options(options),
            Self::Table(stored) => stored.table.set_options(options),
            Self::Floats(_) => Ok(()),
        }
    }

    /// The bytes that it holds or maps, with checksums and padding.
    pub(crate) fn size_bytes(&self) -> usize {
        match self {
            Self::Layer(layer) => layer.size_bytes(),
            Self::Floats(floats) => floats.data.bytes().len(),
            Self::Table(stored) => stored.table.size_bytes(),
        }
    }
}

/// A constant, or the weights and the bias of a float layer.
#[derive(Debug)]
pub(crate) struct Floats {
    /// The constant as it is, or the layer packed.
    pub(crate) data: Protected,
    /// The sizes of a layer.
    pub(crate) layer: Option<DenseShape>,
    /// The CRC-32C of the values as a file has them: the constant, or the weights and then the bias.
    /// It is taken from the source, and so vouches for every later copy.
    pub(crate) crc: u32,
}

pub(crate) fn crc_of(kernels: Kernels, pieces: &[&[f32]]) -> u32 {
    !pieces.iter().fold(!0, |crc, piece| kernels.crc32c(crc, bytemuck::cast_slice(piece)))
}

impl Floats {
    /// A constant whose values have this `crc`.
    pub(crate) fn constant(
        (kernels, name): (Kernels, &str),
        values: &[f32],
        crc: u32,
    ) -> Result<Self, Error> {
        let floats = Self { data: Protected::copy(kernels, values)?, layer: None, crc };
        floats.portable((kernels, name)).map(|_| floats)
    }

    /// A layer whose `[n, k]` weights and bias have this `crc`.
    pub(crate) fn layer(
        (kernels, name): (Kernels, &str),
        shape: DenseShape,
        [weights, bias]: [&[f32]; 2],
        crc: u32,
    ) -> Result<Self, Error> {
        let pack = |(weights, bias): (&[f32], &[f32])| {
            let mut packed = zeroed(shape.packed_len().saturating_mul(4))?;
            shape
                .pack(weights, bias, bytemuck::cast_slice_mut(&mut packed))
                .map_err(abft_ops::Error::from)?;
            Ok::<_, Error>(packed)
        };
        let data = Protected::seal(kernels, pack((weights, bias))?);
        let floats = Self { data, layer: Some(shape), crc };
        // The CRC vouches only for the values. A wrong sum beside them could blind the screen for good.
        let again = pack(floats.portable((kernels, name))?.split_at(weights.len()))?;
        if *again != *floats.data.bytes() || !floats.data.is_intact(kernels) {
            return Err(Fault::stored(name, Cause::Checksums).into());
        }
        Ok(floats)
    }

    /// The values as a file has them.
    ///
    /// # Errors
    /// A fault unless they have the CRC of their source.
    pub(crate) fn portable(&self, (kernels, name): (Kernels, &str)) -> Result<Vec<f32>, Error> {
        let (stored, mut values) = (self.data.values::<f32>(), Vec::new());
        let corrupted = || Err(Fault::stored(name, Cause::Weights).into());
        match self.layer {
            None => {
                grow(&mut values, stored.len())?;
                values.copy_from_slice(stored);
            }
            Some(shape) if shape.packed_len() != stored.len() => return corrupted(),
            Some(shape @ DenseShape { n, k }) => {
                grow(&mut values, n * k + n)?;
                let (weights, bias) = values.split_at_mut(n * k);
                for (output, (row, bias)) in weights.chunks_mut(k).zip(bias).enumerate() {
                    *bias = stored[shape.bias_place(output)];
                    for (input, weight) in row.iter_mut().enumerate() {
                        *weight = stored[shape.weight_place(output, input)];
                    }
                }
            }
        }
        if crc_of(kernels, &[&values]) == self.crc { Ok(values) } else { corrupted() }
    }

    /// The same from `values` as a file has them, which must have its CRC.
    pub(crate) fn rebuilt(&self, by: (Kernels, &str), values: &[f32]) -> Result<Self, Error> {
        Self::from_portable(by, self.layer, values, self.crc)
    }

    pub(crate) fn from_portable(
        by: (Kernels, &str),
        layer: Option<DenseShape>,
        values: &[f32],
        crc: u32,
    ) -> Result<Self, Error> {
        match layer {
            None => Self::constant(by, values, crc),
            Some(shape) => match values.split_at_checked(shape.n.saturating_mul(shape.k)) {
                Some((weights, bias)) if bias.len() == shape.n => {
                    Self::layer(by, shape, [weights, bias], crc)
                }
                _ => Err(Fault::stored(by.1, Cause::Parameters).into()),
            },
        }
    }
}
