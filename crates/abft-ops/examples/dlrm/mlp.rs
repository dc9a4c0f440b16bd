//! Layers on 8-bit codes, with checked conversions before and after them.
//!
//! Codes pass from layer to layer with the checksums of their rows. The first and the last codes
//! have no layer on their other side, and wait under a [`Seal`].

use abft_ops::{Check, Error, Input, Linear, Options, Output, Quant, Seal, Verdict};

/// The settings of one batch, and its verdict so far.
pub struct Pass {
    pub options: Options,
    /// The number of requests.
    pub m: usize,
    pub verdict: Verdict,
}

impl Pass {
    pub fn new(options: Options, m: usize) -> Self {
        let verdict = if options.check == Check::Off { Verdict::Unchecked } else { Verdict::Clean };
        Self { options, m, verdict }
    }

    /// Takes the result of an operator, and remembers a fault that it recovered from.
    pub fn note(&mut self, result: Result<Verdict, Error>) -> Result<(), Error> {
        if let recovered @ Verdict::Recovered(_) = result? {
            self.verdict = recovered;
        }
        Ok(())
    }

    /// Lets `operator` write `len` values into `buffer`, and seals them.
    pub fn sealed<T: bytemuck::Pod>(
        &mut self,
        (buffer, len): (&mut Vec<T>, usize),
        mut operator: impl FnMut(&mut [T]) -> Result<Verdict, Error>,
    ) -> Result<Seal, Error> {
        buffer.resize(len, T::zeroed());
        Seal::produce(self.options, buffer, |out| self.note(operator(out)))
    }
}

pub struct Layer {
    pub linear: Linear,
    pub input: Quant,
    pub output: Quant,
}

impl Layer {
    pub fn run<'o>(
        &self,
        codes: Input<'_, u8>,
        out: impl Into<Output<'o, u8>>,
    ) -> Result<Verdict, Error> {
        self.linear.run_u8(codes.quant(self.input), self.output, out)
    }
}

/// The output of a layer that another one reads.
#[derive(Default)]
struct Hidden {
    codes: Vec<u8>,
    checksums: Vec<i64>,
}

/// The codes of an MLP, whose memory is kept from batch to batch.
#[derive(Default)]
pub struct Codes {
    first: Vec<u8>,
    hidden: Vec<Hidden>,
    last: Vec<u8>,
}

/// The codes that an MLP ends with.
pub struct Encoded<'a> {
    codes: &'a [u8],
    quant: &'a Quant,
    seal: Seal,
}

impl Encoded<'_> {
    pub fn decode(&self, values: &mut [f32], options: Options) -> Result<Verdict, Error> {
        let result = self.quant.dequantize_checked(self.codes, values, options);
        self.seal.verify(self.codes).and(result)
    }
}

/// Quantizes `values`, and runs `layers` on the codes. There must be at least one layer.
pub fn run<'a>(
    layers: &'a [Layer],
    values: &[f32],
    Codes { first, hidden, last }: &'a mut Codes,
    pass: &mut Pass,
) -> Result<Encoded<'a>, Error> {
    let (last_layer, inner_layers) = layers.split_last().expect("an MLP has a layer");
    let (options, m) = (pass.options, pass.m);
    let quantize = |codes: &mut [u8]| layers[0].input.quantize_checked(values, codes, options);
    let first_seal = pass.sealed((first, values.len()), quantize)?;

    hidden.resize_with(inner_layers.len(), Hidden::default);
    let mut input = Input::new(first, m);
    for (layer, Hidden { codes, checksums }) in inner_layers.iter().zip(hidden) {
        codes.resize(m * layer.linear.n(), 0);
        if matches!(options.check, Check::Off | Check::Paper) {
            pass.note(layer.run(input, &mut *codes))?;
            input = Input::new(codes, m);
        } else {
            checksums.resize(m, 0);
            pass.note(layer.run(input, Output::new(codes).checksums(checksums)))?;
            input = Input::new(codes, m).checksums(checksums);
        }
    }
    let seal = pass.sealed((last, m * last_layer.linear.n()), |out| last_layer.run(input, out))?;
    first_seal.verify(first)?;
    Ok(Encoded { codes: last, quant: &last_layer.output, seal })
}
