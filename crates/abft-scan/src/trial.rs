//! A case on one backend: its packed operands, and one run of them.

use crate::args::Injection;
use crate::case::{Bag, Case, MULTIPLIER, OUTPUT_ZERO};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Backend, Bags, Check, EmbeddingBag, Error, Fault, Input, Linear, Options, Quant, Weights,
};
use anyhow::Result;
use std::cell::Cell;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The bit that an injected fault flips. It is high enough to survive requantization and round-off.
const INJECTED: u32 = 1 << 30;

thread_local! {
    /// What `--inject` has left to do on this thread's core.
    pub static INJECTION: Cell<Option<Injection>> = const { Cell::new(None) };
}

/// Whether `kind` is to be injected now. A kind that does not last is used up by this.
fn injects(kind: Injection) -> bool {
    let due = INJECTION.get() == Some(kind);
    if due && !kind.lasts() {
        INJECTION.set(None);
    }
    due
}

/// Corrupts the first accumulator of a call, on the core that `--inject` names.
pub fn hook() -> Hook {
    Hook::new(|site| {
        let values: &mut [u32] = match site {
            Site::Accumulators { row: 0, column: 0, values, .. } => {
                bytemuck::cast_slice_mut(values)
            }
            Site::Pooling { bag: 0, values, .. } => bytemuck::cast_slice_mut(values),
            _ => return,
        };
        if injects(Injection::Core) || injects(Injection::Transient) {
            values[0] ^= INJECTED;
        }
    })
}

/// The result of one run.
#[derive(Debug)]
pub struct Outcome {
    pub bits: Vec<u32>,
    pub fault: Option<Fault>,
}

impl Outcome {
    pub fn digest(&self) -> u64 {
        digest(&self.bits)
    }

    pub fn is_right(&self, expected: &[u32]) -> bool {
        self.fault.is_none() && self.bits == expected
    }
}

pub fn digest(bits: &[u32]) -> u64 {
    let mut hasher = DefaultHasher::new();
    bits.hash(&mut hasher);
    hasher.finish()
}

/// A case with its operands in memory.
#[derive(Debug)]
pub enum Trial<'a> {
    Gemm(&'a crate::case::Gemm, Box<Linear>),
    /// The table has only the rows that the case reads, in the order that it reads them.
    Bag(&'a Bag, EmbeddingBag<'static>),
    Shared(&'a Bag, &'a EmbeddingBag<'static>),
}

impl<'a> Trial<'a> {
    /// Makes the operands anew, in fresh memory.
    pub fn new(case: &'a Case, backend: Backend) -> Result<Self, Error> {
        let options = Options::new().backend(backend).check(Check::Strict);
        let hook = INJECTION.get().map(|_| hook());
        Ok(match case {
            Case::Gemm(gemm) => {
                let weights = Weights::nk(&gemm.b, gemm.shape.1, gemm.shape.2);
                let mut layer =
                    Linear::builder(weights).scale(MULTIPLIER).options(options).build()?;
                inject::hook_layer(&mut layer, hook);
                // A wrong weight shows only where its activation is not zero.
                let used = gemm.a.iter().position(|&a| a != 0);
                if let Some(at) = used.filter(|_| injects(Injection::Memory)) {
                    inject::flip_weight(&mut layer, 0, at % gemm.shape.2, 0x80)?;
                }
                #[cfg(test)]
                if injects(Injection::Packing) {
                    inject::flip_weight(&mut layer, 0, 0, 1)?;
                    layer.verify()?;
                }
                Self::Gemm(gemm, Box::new(layer))
            }
            Case::Bag(bag) => {
                let size = bag.rows.format.row_bytes();
                let mut bytes = vec![0; bag.indices.len() * size];
                for (row, &index) in bytes.chunks_mut(size).zip(&bag.indices) {
                    bag.rows.write(index.cast_unsigned(), row);
                }
                let mut table =
                    EmbeddingBag::builder(bag.rows.format).options(options).copy(&bytes)?;
                inject::hook_table(&mut table, hook);
                if injects(Injection::Memory) {
                    inject::flip_row(&mut table, 0, 0, 1)?;
                }
                Self::Bag(bag, table)
            }
        })
    }

    pub fn run(&self) -> Result<Outcome> {
        let pool = |bag: &Bag, table: &EmbeddingBag<'_>, indices: &[i64]| {
            let (bags, dim) = (Bags::with_lengths(indices, &bag.lengths), table.format().dim);
            let bags = bag.weights.as_ref().map_or(bags, |weights| bags.weights(weights));
            let mut out = vec![0_u32; bags.count() * dim];
            let result = table.run(bags, bytemuck::cast_slice_mut::<_, f32>(&mut out));
            (out, result)
        };
        let (mut bits, result) = abft_ops::single_threaded(|| match self {
            Self::Gemm(gemm, layer) => {
                let (input, len) = (Input::new(&gemm.a, gemm.shape.0), gemm.shape.0 * layer.n());
                if gemm.requantized {
                    let (mut out, quant) = (vec![0; len], Quant::new(1.0, OUTPUT_ZERO));
                    let result = quant.and_then(|quant| layer.run_u8(input, quant, &mut out));
                    (out.into_iter().map(u32::from).collect(), result)
                } else {
                    let mut out = vec![0_u32; len];
                    let result = layer.run_i32(input, bytemuck::cast_slice_mut(&mut out));
                    (out, result)
                }
            }
            Self::Bag(bag, table) => pool(bag, table, &Vec::from_iter(0..bag.indices.len() as i64)),
            Self::Shared(bag, table) => pool(bag, table, &bag.indices),
        });
        if injects(Injection::Silent) {
            bits[0] ^= 1;
        }
        match result {
            Ok(_) => Ok(Outcome { bits, fault: None }),
            Err(Error::Fault(fault)) => Ok(Outcome { bits, fault: Some(fault) }),
            Err(error) => Err(error.into()),
        }
    }
}
