//! Work on a layer's stored weights: scrubbing, repairing and repacking.

use super::Linear;
use super::params::{Array, Params};
use super::survey::{Survey, corrupted};
use crate::error::{ensure, filled};
use crate::{Cause, Check, Error, Options, ScrubCursor};
use abft_kernels::gemm::{MAX_PAPER_K, Packed, Source};

/// A weight that [`Linear::repair`] put right. Weights given as u8 are stored 128 lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// The output that it feeds.
    pub output: usize,
    /// The input that it multiplies.
    pub input: usize,
    /// The corrupted value.
    pub found: i8,
    /// The original value.
    pub restored: i8,
}

pub(super) fn pack(source: &Source<'_>, options: &Options) -> Result<Packed, Error> {
    let (k, paper) = (source.k, options.check == Check::Paper);
    ensure!(
        !paper || k <= MAX_PAPER_K,
        Limit,
        "k is {k}, above the {MAX_PAPER_K} that the paper's check allows"
    );
    Ok(Packed::new(options.kernels()?, source, paper)?)
}

/// The weights of a layer as `[k, n]` i8, and the stored checksum of each row.
pub(crate) struct Unpacked {
    pub(crate) weights: Vec<i8>,
    pub(crate) checksums: Vec<i64>,
}

impl Linear {
    /// Verifies about `bytes` of the weights from `cursor` on, and with the first slice of each
    /// pass the other parameters. It finds faults that no call has shown, as under zero activations.
    ///
    /// ```
    /// # use abft_ops::{Linear, ScrubCursor, Weights};
    /// # let layer = Linear::builder(Weights::nk(&[1_i8; 4096], 64, 64)).build()?;
    /// let mut cursor = ScrubCursor::new();
    /// while cursor.passes() == 0 {
    ///     layer.scrub(&mut cursor, 1024)?; // between requests, say
    /// }
    /// # Ok::<(), abft_ops::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Fault`] if that part is corrupted. The cursor has moved on all the same.
    pub fn scrub(&self, cursor: &mut ScrubCursor, bytes: usize) -> Result<(), Error> {
        let (kernels, (n, k)) = (self.packed.kernels(), self.packed.shape());
        if !self.params.has_shape((n, k)) {
            cursor.end_pass();
            return Err(corrupted(Cause::Parameters, Vec::new()));
        }
        let inputs = cursor.advance(k, n, bytes);
        let params_intact = inputs.start != 0
            || self.params.sources_are_intact(kernels)
                && self.params.is_intact(kernels, Array::ColumnSums);
        let (mut row, mut bad) = (filled(n, 0)?, Vec::new());
        for p in inputs {
            if !self.packed.read_row(p, &mut row)?.intact {
                bad.push(p);
            }
        }
        match (params_intact, bad.is_empty()) {
            (true, true) => Ok(()),
            (true, false) => Err(corrupted(Cause::Weights, bad)),
            (false, _) => Err(corrupted(Cause::Parameters, bad)),
        }
    }

    /// Scrubs the whole layer.
    ///
    /// # Errors
    /// [`Error::Fault`] if it is corrupted.
    pub fn verify(&self) -> Result<(), Error> {
        self.scrub(&mut ScrubCursor::new(), usize::MAX)
    }

    /// Locates corrupted weights from their checksums, and restores them: up to one for each input.
    /// It also rebuilds corrupted checksums and column sums, and moves the layer to new memory.
    /// A repair is accepted only if the CRC of all weights is then what it was at packing.
    ///
    /// # Errors
    /// [`Error::Fault`] if more is corrupted than that, or a scale, a zero point or the bias is. The
    /// layer is then unchanged, and has to be built or loaded again.
    pub fn repair(&mut self) -> Result<Vec<Repair>, Error> {
        let (kernels, n) = (self.packed.kernels(), self.n());
        if !self.params.sources_are_intact(kernels) {
            return Err(corrupted(Cause::Parameters, Vec::new()));
        }
        let original_crc = self.params.header.scalars.weights_crc;
        let (Unpacked { mut weights, checksums }, survey) = self.unpack()?;
        let mut repairs = Vec::new();
        // If the CRC holds, the weights are right and it is their checksums that are not.
        for &input in survey.bad.iter().filter(|_| survey.crc != original_crc) {
            let row = &mut weights[input * n..][..n];
            if let Some(fix) = abft_core::gemm::locate(row, checksums[input]) {
                let found = std::mem::replace(&mut row[fix.column], fix.value);
                repairs.push(Repair { output: fix.column, input, found, restored: fix.value });
            }
        }
        if kernels.crc32c(!0, bytemuck::cast_slice(&weights)) != original_crc {
            return Err(corrupted(Cause::Weights, survey.bad));
        }
        self.repack(&weights, self.options)?;
        Ok(repairs)
    }

    /// Changes the settings. A change of backend, or to or from [`Check::Paper`], packs the weights
    /// again.
    ///
    /// # Errors
    /// If the backend cannot run here, or the layer has to be packed again and is corrupted.
    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        let paper = |options: &Options| options.check == Check::Paper;
        if options.kernels()?.backend() != self.backend() || paper(&options) != paper(&self.options)
        {
            let unpacked = self.unpack_verified()?;
            self.repack(&unpacked.weights, options)?;
        }
        self.options = options;
        Ok(())
    }

    fn unpack(&self) -> Result<(Unpacked, Survey), Error> {
        if !self.params.has_shape(self.packed.shape()) {
            return Err(corrupted(Cause::Parameters, Vec::new()));
        }
        let (mut weights, mut checksums) = (filled(self.n() * self.k(), 0)?, filled(self.k(), 0)?);
        checksums.clear();
        let survey = Survey::of(&self.packed, |row, checksum| {
            weights[checksums.len() * row.len()..][..row.len()].copy_from_slice(row);
            checksums.push(checksum);
        })?;
        Ok((Unpacked { weights, checksums }, survey))
    }

    pub(crate) fn unpack_verified(&self) -> Result<Unpacked, Error> {
        let (unpacked, survey) = self.unpack()?;
        survey.require_intact()?;
        if !self.params.sources_are_intact(self.packed.kernels()) {
            return Err(corrupted(Cause::Parameters, Vec::new()));
        }
        if survey.crc != self.params.header.scalars.weights_crc {
            return Err(corrupted(Cause::Weights, Vec::new()));
        }
        Ok(unpacked)
    }

    /// Replaces the packed weights by `[k, n]` ones, which must have the original CRC.
    fn repack(&mut self, weights: &[i8], options: Options) -> Result<(), Error> {
        let mut source = Source::new(bytemuck::cast_slice(weights), self.n(), self.k());
        source.k_major = true;
        let packed = pack(&source, &options)?;
        let survey = Survey::of(&packed, |_, _| {})?;
        if !survey.bad.is_empty() || survey.crc != self.params.header.scalars.weights_crc {
            return Err(corrupted(Cause::Weights, survey.bad));
        }
        let (scales, zero_points, bias, relu) = self.params.parts(self.n());
        self.params = Params::new(&survey, (scales, zero_points), bias, relu)?;
        self.packed = packed;
        Ok(())
    }
}
