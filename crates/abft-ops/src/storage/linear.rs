//! A layer as a file.

use super::container::{Entry, Header, LINEAR as KIND, Version, Writer};
use super::files;
use crate::error::{ensure, filled, invalid};
use crate::linear::params::{Bias, Values};
use crate::{Error, Linear, Options, Weights};
use bytemuck::{Pod, cast_slice};
use safetensors::Dtype;
use serde_json::json;
use std::io::Write;
use std::path::Path;

/// A scalar for one value, and a vector for one per output.
fn tensor<'a, T: Pod>(
    name: &'static str,
    dtype: Dtype,
    values: &'a Values<'_, T>,
) -> (Entry, &'a [u8]) {
    match values {
        Values::One(value) => ((name, dtype, vec![]), bytemuck::bytes_of(value)),
        Values::Each(each) => ((name, dtype, vec![each.len()]), cast_slice(each)),
    }
}

impl Linear {
    /// Writes the layer, without its options, as a safetensors file that any backend can load. The
    /// file is replaced atomically. Symbolic links are followed. An old file passes on its
    /// permissions, and its owner and group as far as this process may set them.
    ///
    /// ```
    /// use abft_ops::{Linear, Options, Weights};
    ///
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("layer.safetensors");
    /// Linear::builder(Weights::nk(&[120_i8, 99], 1, 2)).build()?.save(&path)?;
    /// assert_eq!(Linear::load(&path, Options::new())?.k(), 2);
    /// # Ok::<(), abft_ops::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Fault`] if the layer is corrupted, or [`Error::Io`], which includes a `path` that
    /// names anything but a regular file. After any error, an old file is unchanged.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        files::at(path, || files::write(path, |out| self.write(out)))
    }

    /// The bytes that [`Linear::save`] writes.
    ///
    /// # Errors
    /// [`Error::Fault`] if the layer is corrupted, or [`Error::Input`] if there is no memory for
    /// the bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        files::collect(|out| self.write(out))
    }

    /// Reads and verifies a file from [`Linear::save`].
    ///
    /// # Errors
    /// [`Error::Io`], or [`Error::Input`] with the cause if the file is truncated, altered, or of
    /// another kind or version.
    pub fn load(path: impl AsRef<Path>, options: Options) -> Result<Self, Error> {
        let path = path.as_ref();
        files::at(path, || Self::from_bytes(&files::read(path, KIND)?, options))
    }

    /// Reads and verifies the bytes of such a file.
    ///
    /// # Errors
    /// As for [`Linear::load`].
    pub fn from_bytes(bytes: &[u8], options: Options) -> Result<Self, Error> {
        let header = Header::verified(bytes, options.kernels()?, KIND)?;
        let (shape, at) = header.require("weight", Dtype::I8)?;
        let &[k, n] = shape else {
            return Err(invalid!(Format, "the weights have shape {shape:?}, expected [k, n]"));
        };
        let weights: &[i8] = cast_slice(&bytes[at]);
        let mut builder = Self::builder(Weights::kn(weights, k, n)).options(options);

        let (shape, scales) = header.read(bytes, "scale", Dtype::F32)?;
        builder = if shape.is_empty() { builder.scale(scales[0]) } else { builder.scales(&scales) };
        let (shape, zeros) = header.read(bytes, "zero_point", Dtype::I32)?;
        builder = if shape.is_empty() {
            builder.zero_point(zeros[0])
        } else {
            builder.zero_points(&zeros)
        };
        let (floats, integers);
        builder = match header.find("bias") {
            None => builder,
            Some((Dtype::I32, ..)) => {
                integers = header.read(bytes, "bias", Dtype::I32)?.1;
                builder.bias_i32(&integers)
            }
            Some(_) => {
                floats = header.read(bytes, "bias", Dtype::F32)?.1;
                builder.bias(&floats)
            }
        };
        let relu = header.text("relu")?;
        let relu =
            relu.parse().map_err(|_| invalid!(Format, "relu is {relu:?}, not true or false"))?;
        let layer = builder.relu(relu).build()?;

        // The saved checksums are those of the first packing, so they cover every step since.
        let (_, saved) = header.read::<i64>(bytes, "weight_checksum", Dtype::I64)?;
        ensure!(
            saved.len() == k,
            Format,
            "there are {} weight checksums for {k} inputs",
            saved.len()
        );
        let mut row = filled(n, 0)?;
        for (input, &saved) in saved.iter().enumerate() {
            let matches = layer.packed.read_row(input, &mut row)?.checksum == saved;
            ensure!(
                matches,
                Format,
                "the weights of input {input} do not match their saved checksum"
            );
        }
        Ok(layer)
    }

    fn write(&self, out: &mut dyn Write) -> Result<(), Error> {
        let (unpacked, (n, k)) = (self.unpack_verified()?, self.packed.shape());
        let (scales, zero_points, bias, relu) = self.params.parts(n);
        let mut tensors = vec![
            (("weight_checksum", Dtype::I64, vec![k]), cast_slice(&unpacked.checksums)),
            tensor("scale", Dtype::F32, &scales),
            tensor("zero_point", Dtype::I32, &zero_points),
        ];
        match bias {
            Bias::None => {}
            Bias::I32(bias) => tensors.push((("bias", Dtype::I32, vec![n]), cast_slice(bias))),
            Bias::F32(bias) => tensors.push((("bias", Dtype::F32, vec![n]), cast_slice(bias))),
        }
        tensors.push((("weight", Dtype::I8, vec![k, n]), cast_slice(&unpacked.weights)));
        let (entries, data): (Vec<Entry>, Vec<&[u8]>) = tensors.into_iter().unzip();
        let metadata = json!({ "relu": relu.to_string() });
        let mut writer =
            Writer::begin(out, self.packed.kernels(), (KIND, Version::One, metadata), &entries)?;
        data.into_iter().try_for_each(|bytes| writer.write(bytes))?;
        writer.finish()
    }
}
