//! A safetensors file that names its kind and version, and ends in a CRC-32C of all before it.

use crate::Error;
use crate::error::{collected, ensure, invalid};
use abft_kernels::Kernels;
use bytemuck::Pod;
use safetensors::Dtype;
use safetensors::tensor::Metadata;
use serde_json::{Value, json};
use std::io::Write;
use std::ops::Range;

/// The kinds of file.
pub(super) const LINEAR: &str = "abft-linear";
pub(super) const TABLE: &str = "abft-embedding-bag";

/// The format of a file. Each is written in the oldest one that can hold it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Version {
    One,
    /// Adds tables of floats.
    Two,
}

impl Version {
    /// The versions that a file of this kind can have.
    fn of(kind: &str) -> &'static [Self] {
        if kind == TABLE { &[Self::One, Self::Two] } else { &[Self::One] }
    }

    fn text(self) -> &'static str {
        match self {
            Self::One => "1",
            Self::Two => "2",
        }
    }
}

/// The last tensor: four bytes.
const CRC: &str = "crc32c";
/// Our headers are under 1 KiB.
pub(super) const MAX_HEADER: usize = 64 << 10;

/// A tensor's name, type and shape.
pub(super) type Entry = (&'static str, Dtype, Vec<usize>);

/// Writes a header, then the bytes of each tensor in order, then the CRC.
pub(super) struct Writer<'w> {
    out: &'w mut dyn Write,
    kernels: Kernels,
    crc: u32,
}

/// The header of a file, and the bytes of all its tensors.
pub(super) fn header(
    (kind, version, mut metadata): (&str, Version, Value),
    entries: &[Entry],
) -> (Vec<u8>, usize) {
    (metadata["format"], metadata["version"]) = (kind.into(), version.text().into());
    let (mut header, mut start) = (json!({ "__metadata__": metadata }), 0);
    for (name, dtype, shape) in entries.iter().chain([&(CRC, Dtype::U8, vec![4])]) {
        let end = start + shape.iter().product::<usize>() * (dtype.bitsize() / 8);
        header[name] = json!({ "dtype": dtype, "shape": shape, "data_offsets": [start, end] });
        start = end;
    }
    // Spaces put the first tensor on a cache line.
    let mut header = header.to_string().into_bytes();
    header.resize((8 + header.len()).next_multiple_of(64) - 8, b' ');
    (header, start)
}

impl<'w> Writer<'w> {
    pub(super) fn begin(
        out: &'w mut dyn Write,
        kernels: Kernels,
        metadata: (&str, Version, Value),
        entries: &[Entry],
    ) -> Result<Self, Error> {
        let (header, _) = header(metadata, entries);
        let mut writer = Self { out, kernels, crc: !0 };
        writer.write(&[header.len() as u64])?;
        writer.write(&header)?;
        Ok(writer)
    }

    pub(super) fn write<T: Pod>(&mut self, values: &[T]) -> Result<(), Error> {
        let bytes = bytemuck::cast_slice(values);
        self.crc = self.kernels.crc32c(self.crc, bytes);
        self.out.write_all(bytes).map_err(Error::Io)
    }

    pub(super) fn finish(mut self) -> Result<(), Error> {
        self.write(&[!self.crc])
    }
}

/// A header that fits the size of its file.
pub(super) struct Header {
    tensors: Metadata,
    data_start: usize,
}

impl Header {
    /// Reads the header of a file of `len` bytes from `start`, which has all of the file or its
    /// first `8 + MAX_HEADER` bytes.
    pub(super) fn parse(start: &[u8], len: u64, kind: &str) -> Result<Self, Error> {
        let Some((&size, rest)) = start.split_first_chunk() else {
            return Err(invalid!(Format, "truncated: {len} bytes cannot hold a header"));
        };
        let size = u64::from_le_bytes(size);
        ensure!(
            size <= MAX_HEADER as u64,
            Format,
            "not an {kind} file: it declares a header of {size} bytes, above the limit of {MAX_HEADER}"
        );
        let Some(text) = rest.get(..size as usize) else {
            return Err(invalid!(Format, "truncated: {len} bytes cannot hold a header of {size}"));
        };
        let tensors: Metadata = serde_json::from_slice(text)
            .map_err(|error| invalid!(Format, "the safetensors header is not valid: {error}"))?;
        let header = Self { tensors, data_start: 8 + text.len() };
        let (format, version) = (header.text("format")?, header.text("version")?);
        ensure!(format == kind, Format, "the format is {format:?}, expected {kind:?}");
        let known = Version::of(kind).iter().map(|version| version.text());
        ensure!(
            known.clone().any(|known| known == version),
            Format,
            "the format version is {version:?}; this release reads {}",
            Vec::from_iter(known).join(" and ")
        );
        let declared = header.data_start as u128 + header.tensors.data_len() as u128;
        let problem = if u128::from(len) < declared { "truncated" } else { "too long" };
        ensure!(
            u128::from(len) == declared,
            Format,
            "{problem}: {len} bytes, but the header declares {declared}"
        );
        Ok(header)
    }

    /// The header of a whole file, whose CRC must match.
    pub(super) fn verified(bytes: &[u8], kernels: Kernels, kind: &str) -> Result<Self, Error> {
        let header = Self::parse(bytes, bytes.len() as u64, kind)?;
        let (_, at) = header.require(CRC, Dtype::U8)?;
        ensure!(at == (bytes.len() - 4..bytes.len()), Format, "{CRC} is not the last four bytes");
        let computed = !kernels.crc32c(!0, &bytes[..at.start]);
        let stored: u32 = bytemuck::pod_read_unaligned(&bytes[at]);
        ensure!(
            computed == stored,
            Format,
            "altered or corrupted: the CRC-32C is {computed:#010x}, but {stored:#010x} was saved"
        );
        Ok(header)
    }

    pub(super) fn text(&self, key: &str) -> Result<&str, Error> {
        let value = self.tensors.metadata().as_ref().and_then(|all| all.get(key));
        value
            .map(String::as_str)
            .ok_or_else(|| invalid!(Format, "not an abft file: its metadata has no {key:?}"))
    }

    /// A tensor's type and shape, and where its bytes are in the file.
    pub(super) fn find(&self, name: &str) -> Option<(Dtype, &[usize], Range<usize>)> {
        let info = self.tensors.info(name)?;
        let (start, end) = info.data_offsets;
        Some((info.dtype, &info.shape, self.data_start + start..self.data_start + end))
    }

    pub(super) fn require(
        &self,
        name: &str,
        dtype: Dtype,
    ) -> Result<(&[usize], Range<usize>), Error> {
        match self.find(name) {
            Some((found, shape, at)) if found == dtype => Ok((shape, at)),
            Some((found, ..)) => {
                Err(invalid!(Format, "tensor {name:?} is {found:?}, expected {dtype:?}"))
            }
            None => Err(invalid!(Format, "tensor {name:?} is missing")),
        }
    }

    /// A tensor's shape, and a copy of its values out of `file`.
    pub(super) fn read<T: Pod>(
        &self,
        file: &[u8],
        name: &str,
        dtype: Dtype,
    ) -> Result<(&[usize], Vec<T>), Error> {
        let (shape, at) = self.require(name, dtype)?;
        let values = file[at].chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned);
        Ok((shape, collected(values)?))
    }
}
