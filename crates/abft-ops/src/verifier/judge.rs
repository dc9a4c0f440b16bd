//! The rows that the screen has doubted: each is computed again, and the weights are verified.

use super::operands::{Layer, all_finite};
use super::{FloatElement, LinearVerifier, OPERATOR, Verification};
use crate::fault::Hits;
use crate::{Cause, Fault, Persistence, Precision};
use abft_core::Verdict as Judged;
use abft_core::float::{Format, Weights};
use abft_kernels::Failures;
use abft_kernels::screen::{Screen, Shape};
use bytemuck::cast_slice;
use half::{bf16, f16};
use std::hint::black_box;

impl LinearVerifier {
    /// Decides the rows that the screen has doubted.
    #[cold]
    pub(super) fn judge(
        &self,
        layer: &Layer<'_>,
        product: &Screen<'_>,
        mut rows: Vec<usize>,
    ) -> Result<Verification, Fault> {
        let (Shape { format, n, k }, doubted) = (layer.shape, rows.len());
        // The judge would take its time to say the same of these, and a batch may be full of them.
        rows.retain(|&row| {
            all_finite(format, product.inputs.row(format, row, k))
                && product.addend.is_none_or(|a| all_finite(format, a.row(format, row, n)))
        });
        let (mut unchecked, mut hits) = (doubted - rows.len(), Failures::default());
        if rows.is_empty() {
            return Ok(Verification::new(0, unchecked));
        }
        for &row in &rows {
            let verdict = match format {
                Format::F32 => judge_row::<f32>(layer, product, row),
                Format::Bf16 => judge_row::<bf16>(layer, product, row),
                Format::F16 => judge_row::<f16>(layer, product, row),
            };
            match verdict {
                Ok(Judged::Clean) => {}
                Ok(Judged::Inconclusive) => unchecked += 1,
                Ok(_) => hits.push((row, Cause::Product)),
                // The sizes are validated, so the judge refuses only what a fault has made of them.
                Err(_) => hits.push((row, Cause::Bookkeeping)),
            }
        }
        if !is_sane() {
            hits = rows.iter().map(|&row| (row, Cause::Product)).collect();
        }
        // A product of corrupted weights agrees with them, so they are verified after their use.
        match self.state.scrub(self.kernels, layer, 0..layer.stored().0) {
            Err(fault) => Err(Fault { rows, ..fault }),
            Ok(()) if hits.is_empty() => Ok(Verification::new(rows.len(), unchecked)),
            Ok(()) => {
                let hits = Hits { rows: hits, cpus: Vec::new() };
                Err(Fault::of_rows(OPERATOR, &hits, Persistence::Unknown))
            }
        }
    }
}

fn judge_row<T: FloatElement>(
    layer: &Layer<'_>,
    product: &Screen<'_>,
    row: usize,
) -> Result<Judged, abft_core::Error> {
    let Shape { format, n, k } = layer.shape;
    let matrix = if layer.k_major { Weights::<T>::kn } else { Weights::<T>::nk };
    let values = cast_slice(layer.weights.bytes);
    let (rows, width) = layer.stored();
    matrix(values, rows, width, layer.weights.stride)?.verify_row(
        cast_slice(product.inputs.row(format, row, k)),
        product.addend.map(|addend| cast_slice(addend.row(format, row, n))),
        cast_slice(product.outputs.row(format, row, n)),
        product.precision,
    )
}

/// Whether the judge gets two known answers right. It runs on the core that has computed the
/// product, where one stuck bit can spoil both the outputs and the bound that would condemn them.
fn is_sane() -> bool {
    let (x, w) = black_box(([1.1_f32, 0.9, 0.013], [0.3, -1.7, 25.1]));
    let verdict = |y| Weights::nk(&w, 1, 3, 3)?.verify_row(&x, None, &[y], Precision::Full);
    // The bound is 1.1e-6.
    matches!(black_box([-0.8737, -0.873_703]).map(verdict), [Ok(Judged::Clean), Ok(Judged::Fault)])
}
