//! Writing a model. Each part is verified as it is written, and keeps the checksums that it has.

use super::{ALIGNMENT, CHECKSUMS, CRC, Entry, FORMAT, GRAPH, VERSION, own_crc, tensors};
use crate::error::{ensure, invalid};
use crate::fault::PLAN;
use crate::graph::spec::PartSpec;
use crate::model::parse;
use crate::part::Part;
use crate::{Cause, Error, Fault, Model};
use abft_ops::plumbing;
use safetensors::Dtype;
use serde_json::json;
use std::io::{self, Write};
use std::path::Path;

/// Passes bytes on, and remembers the last four.
struct Tail<'a>(&'a mut dyn Write, [u8; 4]);

impl Write for Tail<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write_all(bytes)?;
        self.1 = bytes.last_chunk().copied().unwrap_or_default();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A file that is ready to be written.
struct Draft {
    /// With its length before it.
    header: Vec<u8>,
    /// The parts in the order of their tensors, each with its length and with a layer's bytes.
    parts: Vec<(usize, usize, Vec<u8>)>,
    len: usize,
}

impl Model {
    /// Writes the model, without its options, as one safetensors file that any CPU can load. The file
    /// is replaced atomically, so models that have mapped the old one keep it. Links and permissions are
    /// treated as by [`abft_ops::EmbeddingBag::save`].
    ///
    /// # Errors
    /// [`Error::Fault`] if the model is corrupted, or [`Error::Io`]. After any error, an old file is
    /// unchanged.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let (path, mut failure) = (path.as_ref(), None);
        let draft = self.draft()?;
        let replaced = plumbing::replace(path, |out| {
            self.write(&draft, out).map_err(|error| {
                failure = Some(error);
                abft_ops::Error::Io(io::ErrorKind::Other.into())
            })
        });
        replaced.map_err(|error| failure.unwrap_or_else(|| error.into()).within(path.display()))
    }

    /// The bytes that [`Model::save`] writes.
    ///
    /// # Errors
    /// [`Error::Fault`] if the model is corrupted, or [`Error::Input`] if there is no memory for them.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let (draft, mut bytes) = (self.draft()?, Vec::new());
        bytes
            .try_reserve_exact(draft.len)
            .map_err(|_| invalid!(Limit, "cannot allocate {} bytes", draft.len))?;
        self.write(&draft, &mut bytes).map(|()| bytes)
    }

    pub(crate) fn verify_graph(&self) -> Result<(), Error> {
        if self.graph.is_intact(self.kernels) {
            Ok(())
        } else {
            Err(Fault::stored(PLAN, Cause::Plan).into())
        }
    }

    fn draft(&self) -> Result<Draft, Error> {
        self.verify_graph()?;
        self.require_own_file()?;
        let specs: Vec<PartSpec> = parse(self.graph.bytes())?.spec.parts;
        let mut parts = Vec::new();
        for (at, part) in self.parts.iter().enumerate() {
            parts.push(match part {
                Part::Layer(layer) => {
                    let bytes =
                        layer.to_bytes().map_err(|error| Error::of_part(&self.names[at], error))?;
                    (at, bytes.len(), bytes)
                }
                Part::Table(stored) => (at, plumbing::saved_len(&stored.table), Vec::new()),
                Part::Floats(it) => (
                    at,
                    it.layer.map_or(it.data.bytes().len(), |it| 4 * it.n * (it.k + 1)),
                    Vec::new(),
                ),
            });
        }
        // Floats are not padded, so they come after all that has to be aligned.
        parts.sort_by_key(|&(at, ..)| matches!(self.parts[at], Part::Floats(_)));
        let last = [
            (CHECKSUMS.to_owned(), Dtype::U64, vec![parts.len(), 2]),
            (GRAPH.to_owned(), Dtype::U8, vec![self.graph.bytes().len()]),
            (CRC.to_owned(), Dtype::U8, vec![4]),
        ];
        let (mut header, mut start) =
            (json!({ "__metadata__": { "format": FORMAT, "version": VERSION } }), 0);
        for (name, dtype, shape) in
            parts.iter().flat_map(|&(at, len, _)| tensors(&specs[at], len)).chain(last)
        {
            let end = start + shape.iter().product::<usize>() * (dtype.bitsize() / 8);
            header[name] = json!({ "dtype": dtype, "shape": shape, "data_offsets": [start, end] });
            start = end;
        }
        let (mut text, most) = (header.to_string().into_bytes(), Self::MAX_GRAPH_BYTES);
        text.resize((8 + text.len()).next_multiple_of(ALIGNMENT) - 8, b' ');
        ensure!(
            text.len() <= most,
            Limit,
            "the header takes {} bytes, above the limit of {most}",
            text.len()
        );
        let header = [&(text.len() as u64).to_le_bytes()[..], &text].concat();
        Ok(Draft { len: header.len() + start, header, parts })
    }

    fn write(&self, draft: &Draft, out: &mut dyn Write) -> Result<(), Error> {
        let mut entries: Vec<Entry> = vec![[0; 2]; self.parts.len()];
        out.write_all(&draft.header)?;
        for &(at, len, ref layer) in &draft.parts {
            let name = self.names[at].as_str();
            let (crc, padded) = match &self.parts[at] {
                Part::Layer(_) => out.write_all(layer).map(|()| (own_crc(layer), true))?,
                Part::Table(stored) => {
                    let mut tail = Tail(out, [0; 4]);
                    plumbing::write_table(&stored.table, &mut tail)
                        .map_err(|error| Error::of_part(name, error))?;
                    (own_crc(&tail.1), true)
                }
                Part::Floats(floats) => {
                    out.write_all(bytemuck::cast_slice(&floats.portable((self.kernels, name))?))?;
                    (floats.crc.into(), false)
                }
            };
            out.write_all(
                &[0; ALIGNMENT][..if padded { len.wrapping_neg() % ALIGNMENT } else { 0 }],
            )?;
            entries[at] = [len as u64, crc];
        }
        let covered = [&draft.header, bytemuck::cast_slice(&entries), self.graph.bytes()];
        let crc = !covered.iter().fold(!0, |crc, bytes| self.kernels.crc32c(crc, bytes));
        [covered[1], covered[2], &crc.to_le_bytes()]
            .iter()
            .try_for_each(|bytes| out.write_all(bytes))?;
        // The graph gets a new CRC here, so it is verified after that too.
        self.verify_graph()
    }
}
