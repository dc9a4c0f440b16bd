//! The same DLRM on FBGEMM, unchecked.

use super::ours::Layers;
use super::stages::{Clock, Request, Score};
use crate::Bench;
use crate::fbgemm::{self, Fbgemm, Image, Requantization};
use crate::memory::Aligned;
use crate::tables::{Rows, SMALL_TABLE, for_peer};
use abft_ops::{Check, Interaction, Quant, Vectors};
use anyhow::Result;

/// The most requests in a batch, and the most values that one has between two steps.
const BATCH: usize = 512;
const WIDTH: usize = 26 * 128;

struct Step<'a> {
    linear: fbgemm::Linear<'a>,
    image: Image,
    stage: Requantization,
    n: usize,
    quants: [Quant; 2],
}

struct Mlps<'a> {
    fbgemm: &'a Fbgemm,
    steps: [Vec<Step<'a>>; 2],
    codes: [Aligned<u8>; 2],
    sums: Aligned<i32>,
}

pub struct Peer<'a> {
    mlps: Mlps<'a>,
    /// The tables at each prefetch distance, and which of those is in use.
    tables: Vec<fbgemm::Bags<'a>>,
    pub setting: usize,
    interaction: Interaction,
    dim: usize,
    values: [Aligned<f32>; 3],
}

impl<'a> Peer<'a> {
    pub fn new(
        (bench, fbgemm): (&Bench, &'a Fbgemm),
        rows: &'a [Rows],
        layers: &'a Layers,
        distances: &[u8],
    ) -> Result<Self> {
        let mut steps = [Vec::new(), Vec::new()];
        for (steps, layers) in steps.iter_mut().zip(layers) {
            for &(ref layer, quants) in layers {
                let (linear, stage) = (layer.peer(fbgemm), layer.requantization(quants));
                steps.push(Step { image: linear.image(false)?, linear, stage, n: layer.n, quants });
            }
        }
        let tables = |&distance: &u8| {
            let own = |rows: &Rows| if rows.as_ref().len() <= SMALL_TABLE { 0 } else { distance };
            let tables = Vec::from_iter(rows.iter().map(|rows| for_peer(rows, None, own(rows))));
            fbgemm::Bags::new(fbgemm, &tables, false)
        };
        let (dim, options) = (rows[0].dim, bench.options.check(Check::Off));
        let (codes, sums) =
            ([(); 2].map(|()| Aligned::zeroed(BATCH * WIDTH)), Aligned::zeroed(BATCH * WIDTH));
        Ok(Self {
            mlps: Mlps { fbgemm, steps, codes, sums },
            tables: distances.iter().map(tables).collect(),
            setting: 0,
            interaction: Interaction::new(1 + rows.len(), dim, options)?.copy_dense(true),
            dim,
            values: [(); 3].map(|()| Aligned::zeroed(BATCH * WIDTH)),
        })
    }
}

impl Mlps<'_> {
    fn run(&mut self, which: usize, (input, m): (&[f32], usize), out: &mut [f32]) {
        let (steps, [from, to]) = (&self.steps[which], &mut self.codes);
        let mut len = input.len();
        self.fbgemm.quantize(input, steps[0].quants[0], &mut from[..len]);
        for Step { linear, image, stage, n, .. } in steps {
            linear.to_u8(
                image,
                (&from[..len], m),
                stage,
                &mut self.sums[..m * n],
                &mut to[..m * n],
            );
            std::mem::swap(from, to);
            len = m * n;
        }
        let last = steps[steps.len() - 1].quants[1];
        let (scale, zero) = (last.scale(), last.zero_point());
        for (out, &code) in out.iter_mut().zip(&from[..len]) {
            *out = scale * (i32::from(code) - zero) as f32;
        }
    }
}

impl Score for Peer<'_> {
    fn score(
        &mut self,
        request: &Request,
        logits: &mut [f32],
        mut clock: Option<&mut Clock>,
    ) -> Result<()> {
        let mut end = |stage| clock.iter_mut().for_each(|clock| clock.end(stage));
        let (m, [dense, pooled, features]) = (logits.len(), &mut self.values);
        let (dense, pooled) = (&mut dense[..m * self.dim], &mut pooled[..m * 26 * self.dim]);
        let features = &mut features[..m * self.interaction.width()];
        end(None);
        self.mlps.run(0, (&request.dense, m), dense);
        end(Some(0));
        self.tables[self.setting].sum(&request.sparse, pooled)?;
        end(Some(1));
        self.interaction.run(Vectors::new(pooled, m).dense(dense), &mut *features)?;
        end(Some(2));
        self.mlps.run(1, (features, m), logits);
        end(Some(3));
        Ok(())
    }
}
