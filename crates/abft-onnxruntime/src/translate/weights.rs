//! The weights of a model, as recipes on ONNX's constants. Nothing is copied until it is built.

use super::finish::Translation;
use super::net::squeezed;
use super::value::{coding, shift};
use crate::failure::Failure;
use crate::onnx::{Array, Type};
use abft_model::ops::{self, Bits, EmbeddingBag, Linear, RowFormat};
use abft_model::plumbing::spec::{CodeSpec, PartKind};
use abft_model::plumbing::{Weights, assemble};
use abft_model::{Cause, Model, Options};

#[derive(Clone, Debug, PartialEq)]
pub struct Layer<'a> {
    /// A matrix. For an int8 layer it has codes, with one scale or one for each output.
    pub weights: Array<'a>,
    /// The axis of that which has the outputs.
    pub output_axis: usize,
    /// What all weights are multiplied by.
    pub factor: f32,
    /// One for each output. Integers count in steps of the product.
    pub bias: Option<Array<'a>>,
    pub is_int8: bool,
}

/// Something that is done to each value of a table before it is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Times(f32),
    /// It is quantized and dequantized.
    Round(CodeSpec),
}

impl Change {
    pub fn apply(self, value: f32) -> f32 {
        match self {
            Self::Times(factor) => value * factor,
            Self::Round(to) => (f32::from(code(value, to)) - f32::from(to.zero_point)) * to.scale(),
        }
    }
}

fn code(value: f32, to: CodeSpec) -> u8 {
    ((value / to.scale()).round_ties_even() + f32::from(to.zero_point)) as u8
}

#[derive(Clone, Debug, PartialEq)]
pub struct Table<'a> {
    /// Its first axis has the rows.
    pub rows: Array<'a>,
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Recipe<'a> {
    Constant(Array<'a>),
    Layer(Layer<'a>),
    Table(Table<'a>),
}

impl Layer<'_> {
    /// The number of outputs, and that of inputs.
    pub fn shape(&self) -> (usize, usize) {
        (self.weights.shape[self.output_axis], self.weights.shape[1 - self.output_axis])
    }

    fn place(&self, output: usize, input: usize) -> usize {
        let (n, k) = self.shape();
        if self.output_axis == 0 { output * k + input } else { input * n + output }
    }

    /// The scale and the zero point of each output.
    pub fn quantization(&self) -> (Vec<f32>, Vec<i32>) {
        let each = (0..self.shape().0).map(|it| self.weights.quantization_at(self.place(it, 0)));
        each.map(|(scale, zero_point)| (scale * self.factor, zero_point)).unzip()
    }

    fn int8(&self, options: Options) -> Result<Linear, ops::Error> {
        fn matrix<'w, T: ops::Code>(layer: &Layer<'_>, codes: &'w [T]) -> ops::Weights<'w> {
            let (n, k) = layer.shape();
            if layer.output_axis == 0 {
                ops::Weights::nk(codes, n, k)
            } else {
                ops::Weights::kn(codes, k, n)
            }
        }
        let (codes, (scales, zero_points)) = (self.weights.bytes(), self.quantization());
        let weights = match self.weights.stored {
            Type::I8 => matrix::<i8>(self, bytemuck::cast_slice(codes)),
            _ => matrix(self, codes),
        };
        let layer =
            Linear::builder(weights).scales(&scales).zero_points(&zero_points).options(options);
        match self.bias.as_ref().map(|bias| bias.ints().ok_or(bias)) {
            None => layer.build(),
            Some(Ok(all)) => {
                layer.bias_i32(&Vec::from_iter(all.iter().map(|&it| it as i32))).build()
            }
            Some(Err(floats)) => layer.bias(&floats.floats()).build(),
        }
    }

    /// The `[n, k]` weights, and then the bias.
    fn floats(&self) -> Vec<f32> {
        let (n, k) = self.shape();
        let weights =
            (0..n * k).map(|at| self.weights.float(self.place(at / k, at % k)) * self.factor);
        weights.chain((0..n).map(|at| self.bias.as_ref().map_or(0.0, |it| it.float(at)))).collect()
    }
}

impl Table<'_> {
    fn dim(&self) -> usize {
        self.rows.shape[1..].iter().product()
    }

    /// Whether it has codes with one scale for each row.
    fn keeps_codes(&self) -> bool {
        let axis = self.rows.quantization.as_ref().and_then(|it| it.axis);
        self.changes.is_empty() && self.rows.stored.is_code() && axis.is_none_or(|it| it == 0)
    }

    fn coding_of(&self, row: usize) -> Option<CodeSpec> {
        if let Some(&Change::Round(to)) = self.changes.last() {
            return Some(to);
        }
        let (scale, zero_point) = self.rows.quantization_at(row * self.dim());
        self.keeps_codes().then(|| coding(scale, zero_point, self.rows.stored))
    }

    fn format(&self) -> RowFormat {
        // The scale and the bias of a row take as much room as two floats.
        let has_codes = self.coding_of(0).is_some() && self.dim() > 2;
        if has_codes {
            RowFormat::fused(Bits::Eight, self.dim())
        } else {
            RowFormat::f32(self.dim())
        }
    }

    /// Replaces `bytes` by a row in its format.
    fn write_row(&self, row: usize, bytes: &mut Vec<u8>) {
        let (places, stored) = (row * self.dim()..(row + 1) * self.dim(), self.rows.bytes());
        let value = |at| self.changes.iter().fold(self.rows.float(at), |x, it| it.apply(x));
        bytes.clear();
        match self.coding_of(row).filter(|_| !self.format().is_float()) {
            Some(to) => {
                if self.keeps_codes() {
                    let flip = shift(self.rows.stored) as u8;
                    bytes.extend(stored[places].iter().map(|code| code ^ flip));
                } else {
                    bytes.extend(places.map(|at| code(value(at), to)));
                }
                // The bias is rounded, and masks are made from padding rows, which must be exactly 0.
                let is_zero = bytes.iter().all(|&code| code == to.zero_point);
                let scale = if is_zero { 0.0 } else { to.scale() };
                let bias = 0.0 - scale * f32::from(to.zero_point);
                bytes.extend([scale, bias].into_iter().flat_map(f32::to_le_bytes));
            }
            None if self.changes.is_empty() && self.rows.stored == Type::F32 => {
                bytes.extend_from_slice(&stored[4 * places.start..4 * places.end]);
            }
            None => bytes.extend(places.map(value).flat_map(f32::to_le_bytes)),
        }
    }

    /// The table, unless its rows differ from those of the `second` recipe.
    fn build(
        &self,
        second: &Self,
        options: Options,
    ) -> Result<Option<EmbeddingBag<'static>>, ops::Error> {
        let (count, mut bytes) = (self.rows.shape[0], Vec::new());
        let mut table = EmbeddingBag::builder(self.format()).options(options).blank(count)?;
        for row in 0..count {
            self.write_row(row, &mut bytes);
            table.set_row(row, &bytes)?;
            second.write_row(row, &mut bytes);
            if table.row(row)? != bytes {
                return Ok(None);
            }
        }
        Ok(Some(table))
    }
}

impl Recipe<'_> {
    pub fn name(&self) -> &str {
        match self {
            Self::Constant(array)
            | Self::Layer(Layer { weights: array, .. })
            | Self::Table(Table { rows: array, .. }) => &array.name,
        }
    }

    pub fn kind(&self) -> PartKind {
        match self {
            Self::Constant(array) => PartKind::Constant { shape: squeezed(&array.shape, None).0 },
            Self::Table(table) => PartKind::Table { dim: table.dim() },
            Self::Layer(layer) => match (layer.is_int8, layer.shape()) {
                (true, (n, k)) => PartKind::Layer { n, k },
                (false, (n, k)) => PartKind::FloatLayer { n, k },
            },
        }
    }

    /// The values in a row, if it is a table.
    pub fn dim(&self) -> usize {
        if let Self::Table(table) = self { table.dim() } else { 0 }
    }

    /// If it is a table whose rows all have one coding, that.
    pub fn coding(&self) -> Option<CodeSpec> {
        let Self::Table(table) = self else { return None };
        let has_axis = table.rows.quantization.as_ref().is_some_and(|it| it.axis.is_some());
        table.coding_of(0).filter(|_| !has_axis || !table.changes.is_empty())
    }

    /// Those of a constant or of a float layer, and else none.
    fn floats(&self) -> Vec<f32> {
        match self {
            Self::Constant(array) => array.floats(),
            Self::Layer(layer) if !layer.is_int8 => layer.floats(),
            _ => Vec::new(),
        }
    }
}

/// The model of two translations of the same nodes. All that is derived from the file is computed from
/// each, and compared once it has its checksum. So a fault on the way does not get one.
pub fn build([first, second]: [&Translation<'_>; 2], options: Options) -> Result<Model, Failure> {
    let differs = |name: &str| Failure::mismatch(name, Cause::Weights);
    if (&first.graph, &first.signature) != (&second.graph, &second.signature) {
        return Err(Failure::mismatch("(plan)", Cause::Plan));
    }
    let (floats, mut weights) =
        (Vec::from_iter(first.recipes.iter().map(Recipe::floats)), Vec::new());
    for (pair, floats) in first.recipes.iter().zip(&second.recipes).zip(&floats) {
        weights.push(match pair {
            (Recipe::Constant(_), _) => Weights::Constant(floats),
            (Recipe::Layer(layer), _) if !layer.is_int8 => {
                Weights::FloatLayer(floats.split_at(floats.len() - layer.shape().0).into())
            }
            (Recipe::Layer(layer), Recipe::Layer(again)) => {
                let layer = layer.int8(options)?;
                if layer.to_bytes()? != again.int8(options)?.to_bytes()? {
                    return Err(differs(pair.0.name()));
                }
                Weights::Layer(Box::new(layer))
            }
            (Recipe::Table(table), Recipe::Table(again)) => {
                Weights::Table(table.build(again, options)?.ok_or_else(|| differs(pair.0.name()))?)
            }
            _ => return Err(differs(pair.0.name())),
        });
    }
    let model = assemble(&first.graph, weights, options)?;
    let same =
        |a: &[f32], b: &[f32]| a.iter().map(|it| it.to_bits()).eq(b.iter().map(|it| it.to_bits()));
    let mut pairs = floats.iter().zip(&second.recipes);
    match pairs.find(|(used, again)| !same(used, &again.floats())) {
        Some((_, recipe)) => Err(differs(recipe.name())),
        None if first.graph != second.graph => Err(Failure::mismatch("(plan)", Cause::Plan)),
        None => Ok(model),
    }
}
