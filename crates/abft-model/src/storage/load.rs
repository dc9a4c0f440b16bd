//! Reading a model. The header and the graph are verified before any weight is read.

use super::origin::Origin;
use super::source::Source;
use super::{CHECKSUMS, CRC, Entry, FORMAT, GRAPH, VERSION, own_crc, tensors};
use crate::error::{ensure, invalid};
use crate::graph::spec::{PartKind, PartSpec};
use crate::model::{kernels_of, parse};
use crate::part::{Floats, Part};
use crate::{Error, Graph, Model, OnFault, Options};
use abft_kernels::steps::DenseShape;
use abft_kernels::{Buffer, Kernels};
use abft_ops::{EmbeddingBag, Linear, plumbing};
use safetensors::Dtype;
use safetensors::tensor::Metadata;
use std::ops::Range;
use std::path::Path;

/// Where all is in a file whose header, checksums and graph are verified.
#[derive(Debug)]
pub(super) struct Directory {
    pub(super) parts: Vec<Saved>,
    graph: Range<u64>,
    /// The CRC register before the graph, and the CRC that the file ends with.
    before_graph: u32,
    pub(super) crc: u32,
    pub(super) len: u64,
}

/// A part in a file.
#[derive(Debug)]
pub(super) struct Saved {
    spec: PartSpec,
    /// Its data, and where the padding behind that ends.
    pub(super) data: Range<u64>,
    end: u64,
    crc: u64,
}

/// A header that fits the size of its file.
struct Header {
    tensors: Metadata,
    /// With its length before it.
    bytes: Buffer,
}

impl Header {
    fn read(source: Source<'_>, len: u64) -> Result<Self, Error> {
        ensure!(len >= 8, Format, "truncated: {len} bytes cannot hold a header");
        let (size, most) =
            (bytemuck::pod_read_unaligned::<u64>(&source.read(0..8)?), Model::MAX_GRAPH_BYTES);
        ensure!(
            size <= most as u64,
            Format,
            "not an {FORMAT} file: it declares a header of {size} bytes, above the limit of {most}"
        );
        ensure!(size <= len - 8, Format, "truncated: {len} bytes cannot hold a header of {size}");
        let bytes = source.read(0..8 + size)?;
        let tensors: Metadata = serde_json::from_slice(&bytes[8..])
            .map_err(|error| invalid!(Format, "the safetensors header is not valid: {error}"))?;
        let text = |key: &str| {
            let found = tensors.metadata().as_ref().and_then(|all| all.get(key));
            found.ok_or_else(|| invalid!(Format, "not an abft file: its metadata has no {key:?}"))
        };
        let (format, version) = (text("format")?, text("version")?);
        ensure!(format == FORMAT, Format, "the format is {format:?}, expected {FORMAT:?}");
        ensure!(
            version == VERSION,
            Format,
            "the format version is {version:?}; this release reads {VERSION}"
        );
        let declared = bytes.len() as u128 + tensors.data_len() as u128;
        let problem = if u128::from(len) < declared { "truncated" } else { "too long" };
        ensure!(
            u128::from(len) == declared,
            Format,
            "{problem}: {len} bytes, but the header declares {declared}"
        );
        Ok(Self { tensors, bytes })
    }

    /// The shape of a tensor of this type, and where it is in the file.
    fn find(&self, name: &str, dtype: Dtype) -> Result<(&[usize], Range<u64>), Error> {
        let info = self
            .tensors
            .info(name)
            .ok_or_else(|| invalid!(Format, "tensor {name:?} is missing"))?;
        ensure!(
            info.dtype == dtype,
            Format,
            "tensor {name:?} is {:?}, expected {dtype:?}",
            info.dtype
        );
        let [start, end] =
            <[usize; 2]>::from(info.data_offsets).map(|at| self.bytes.len() as u64 + at as u64);
        Ok((&info.shape, start..end))
    }

    fn saved(&self, spec: PartSpec, [len, crc]: Entry) -> Result<Saved, Error> {
        let mut all: Option<Range<u64>> = None;
        for (name, dtype, shape) in tensors(&spec, len.try_into().unwrap_or(usize::MAX)) {
            let (found, own) = self.find(&name, dtype)?;
            ensure!(
                found == shape,
                Format,
                "tensor {name:?} has the shape {found:?}, expected {shape:?}"
            );
            let start = all.get_or_insert(own.start..own.start);
            ensure!(start.end == own.start, Format, "tensor {name:?} does not follow the weights");
            start.end = own.end;
        }
        let Range { start, end } = all.unwrap_or_default();
        let padded = matches!(spec.kind, PartKind::Layer { .. } | PartKind::Table { .. });
        ensure!(
            padded || len == end - start,
            Format,
            "{:?} has {} bytes, but {len} are listed",
            spec.name,
            end - start
        );
        Ok(Saved { spec, data: start..start + len, end, crc })
    }
}

impl Directory {
    /// Also returns the graph.
    fn read(source: Source<'_>, len: u64, kernels: Kernels) -> Result<(Self, Buffer), Error> {
        let header = Header::read(source, len)?;
        let ((shape, entries), (_, graph)) =
            (header.find(CHECKSUMS, Dtype::U64)?, header.find(GRAPH, Dtype::U8)?);
        let most = Graph::MAX_NODES;
        ensure!(
            matches!(*shape, [count, 2] if count <= most),
            Limit,
            "the checksums have the shape {shape:?}, expected up to [{most}, 2]"
        );
        let (size, most) = (graph.end - graph.start, Model::MAX_GRAPH_BYTES);
        ensure!(
            size <= most as u64,
            Limit,
            "the graph takes {size} bytes, above the limit of {most}"
        );
        ensure!(
            header.find(CRC, Dtype::U8)?.1 == (len - 4..len),
            Format,
            "{CRC} is not the last four bytes"
        );
        let (entries, crc) =
            (source.read(entries)?, bytemuck::pod_read_unaligned(&source.read(len - 4..len)?));
        let before_graph = kernels.crc32c(kernels.crc32c(!0, &header.bytes), &entries);
        let mut directory = Self { parts: Vec::new(), graph, before_graph, crc, len };
        let text = directory.graph(source, kernels)?;

        let (specs, entries) =
            (parse(&text)?.spec.parts, bytemuck::cast_slice::<u8, Entry>(&entries));
        ensure!(
            specs.len() == entries.len(),
            Format,
            "there are {} checksums for {} weights",
            entries.len(),
            specs.len()
        );
        let saved = specs.into_iter().zip(entries).map(|(spec, &entry)| header.saved(spec, entry));
        directory.parts = saved.collect::<Result<_, _>>()?;
        let known = directory.parts.iter().map(|it| it.end - it.data.start).sum::<u64>();
        let other =
            (header.tensors.data_len() - size_of_val(entries) - text.len() - 4) as u64 - known;
        ensure!(other == 0, Format, "{other} bytes belong to tensors that the graph does not name");
        Ok((directory, text))
    }

    pub(super) fn graph(&self, source: Source<'_>, kernels: Kernels) -> Result<Buffer, Error> {
        let text = source.read(self.graph.clone())?;
        self.verify_graph(&text, kernels).map(|()| text)
    }

    pub(super) fn verify_graph(&self, text: &[u8], kernels: Kernels) -> Result<(), Error> {
        let (computed, saved) = (!kernels.crc32c(self.before_graph, text), self.crc);
        ensure!(
            computed == saved,
            Format,
            "altered or corrupted: the CRC-32C is {computed:#010x}, but {saved:#010x} was saved"
        );
        Ok(())
    }
}

impl Saved {
    /// Reads and verifies it.
    pub(super) fn load(&self, source: Source<'_>, options: Options) -> Result<Part, Error> {
        let loaded =
            self.read(source, options.on_fault(OnFault::Report)).map_err(|error| match error {
                Error::Fault(_) => {
                    invalid!(Format, "altered or corrupted: it does not match its checksum")
                }
                other => other,
            });
        loaded.map_err(|error| error.within(self.spec.name.escape_debug()))
    }

    fn read(&self, source: Source<'_>, options: Options) -> Result<Part, Error> {
        let (PartSpec { name, kind }, data) = (&self.spec, self.data.clone());
        let zeros = source.read(data.end..self.end)?.iter().all(|&byte| byte == 0);
        ensure!(zeros, Format, "altered or corrupted: its padding is not zero");
        let bytes =
            if let PartKind::Table { .. } = kind { source.map(data) } else { source.read(data) }?;
        let floats = |layer| {
            let by = (kernels_of(&options)?, name.as_str());
            let crc = self
                .crc
                .try_into()
                .map_err(|_| invalid!(Format, "its CRC has more than 32 bits"))?;
            Floats::from_portable(by, layer, bytemuck::cast_slice(&bytes), crc).map(Part::Floats)
        };
        match *kind {
            PartKind::Constant { .. } => floats(None),
            PartKind::FloatLayer { n, k } => floats(Some(DenseShape { n, k })),
            _ if own_crc(&bytes) != self.crc => {
                Err(invalid!(Format, "altered or corrupted: it is not the one that was saved"))
            }
            PartKind::Layer { .. } => Ok(Part::Layer(Linear::from_bytes(&bytes, options)?)),
            PartKind::Table { .. } => Ok(Part::table(EmbeddingBag::adopt_bytes(bytes, options)?)),
        }
    }
}

impl Model {
    /// Opens a file from [`Model::save`], and verifies all of it: the graph with its scales, every
    /// weight and every row. Tables are mapped, so processes that load one file share one copy.
    ///
    /// **Replace the file only by a rename**, as `save` and `mv` do. Writing into it, as `cp` does,
    /// changes the tables under every model that has mapped it, and can kill those processes.
    ///
    /// # Errors
    /// [`Error::Io`], or [`Error::Input`] with the cause if the file is truncated, altered, above a
    /// limit, or of another kind or version, or if memory is short.
    pub fn load(path: impl AsRef<Path>, options: Options) -> Result<Self, Error> {
        let path = path.as_ref();
        let load = || {
            let file = plumbing::open(path)?;
            let (mut model, directory) =
                Self::read(Source::File(&file), file.metadata()?.len(), options)?;
            model.origin = Some(Origin::new(file, path, directory));
            Ok(model)
        };
        load().map_err(|error: Error| error.within(path.display()))
    }

    /// Copies and verifies the bytes of such a file. The model has no file to be repaired from.
    ///
    /// # Errors
    /// As for [`Model::load`].
    pub fn from_bytes(bytes: &[u8], options: Options) -> Result<Self, Error> {
        Self::read(Source::Bytes(bytes), bytes.len() as u64, options).map(|(model, _)| model)
    }

    fn read(source: Source<'_>, len: u64, options: Options) -> Result<(Self, Directory), Error> {
        let kernels = kernels_of(&options)?;
        let (directory, text) = Directory::read(source, len, kernels)?;
        let parts = directory.parts.iter().map(|saved| saved.load(source, options));
        let model = Self::assemble(&text, parts.collect::<Result<_, _>>()?, options)?;
        // The model has given its copy a new digest, so that copy must still have the file's CRC.
        directory.verify_graph(model.graph.bytes(), kernels)?;
        Ok((model, directory))
    }
}
