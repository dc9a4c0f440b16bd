//! The calls of `Linear`.

use super::{Call, Case, Element, Expected, Operator, Scale, Workload, boxed, through_c};
use abft_ops::{Code, Dynamic, Error, Input, Linear, Options, Quant};
use abft_testkit::capi::LayerCall;
use abft_testkit::{LinearCase, Seeded, Target, bytes};
use rand::Rng;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    I32,
    U8,
    F32,
    Dynamic,
}

#[derive(Clone, Copy, PartialEq)]
enum Activations {
    /// Uniform u8, around a zero point.
    Full,
    /// Uniform up to 127, around a zero point.
    SevenBit,
    /// Mostly 0, which is the zero point, and seldom large.
    Relu,
    /// Uniform i8, around a zero point.
    Signed,
}

/// What shares a parameter: the whole tensor, or each row or channel alone.
#[derive(Clone, Copy, PartialEq)]
enum Per {
    Tensor,
    Each,
}

#[derive(Clone, Copy)]
struct Spec {
    /// `(m, n, k)`. The last panel is whole at n = 256 and partial at 200, and n = 100 has thin columns.
    shape: (usize, usize, usize),
    method: Method,
    activations: Activations,
    quants: Per,
    scales: Per,
    weight_zero_points: Option<Per>,
    scale: Scale,
    through_c: bool,
}

const PARTIAL: Spec = Spec {
    shape: (24, 200, 256),
    method: Method::U8,
    activations: Activations::Full,
    quants: Per::Tensor,
    scales: Per::Each,
    weight_zero_points: None,
    scale: Scale::OneThread,
    through_c: false,
};
const WHOLE: Spec = Spec { shape: (24, 256, 256), ..PARTIAL };
const SMALL: Spec = Spec { shape: (2, 32, 16), scale: Scale::Stepped, ..PARTIAL };

#[rustfmt::skip]
const TABLE: &[(&str, Spec)] = {
    use {Activations::*, Method::*, Per::*};
    &[
        ("linear-u8-partial", PARTIAL),
        ("linear-u8-whole", WHOLE),
        ("linear-u8-7bit", Spec { activations: SevenBit, scales: Tensor, ..WHOLE }),
        ("linear-u8-relu", Spec { activations: Relu, ..PARTIAL }),
        ("linear-u8-zero-point", Spec { weight_zero_points: Some(Tensor), ..PARTIAL }),
        ("linear-u8-ragged", Spec { shape: (23, 100, 131), activations: Signed, ..PARTIAL }),
        ("linear-u8-blocks", Spec { shape: (300, 100, 64), activations: Relu, ..PARTIAL }),
        ("linear-u8-threads", Spec { shape: (150, 500, 256), scale: Scale::TwoThreads, ..PARTIAL }),
        ("linear-i32-partial", Spec { method: I32, activations: SevenBit, ..PARTIAL }),
        ("linear-i32-whole", Spec { method: I32, weight_zero_points: Some(Each), ..WHOLE }),
        ("linear-i32-direct", Spec { method: I32, activations: Relu, ..WHOLE }),
        ("linear-f32-row-quants", Spec { method: F32, quants: Each, weight_zero_points: Some(Each), ..WHOLE }),
        ("linear-f32-signed", Spec { method: F32, activations: Signed, ..PARTIAL }),
        ("linear-f32-thin", Spec { method: F32, shape: (64, 2, 256), activations: Relu, ..PARTIAL }),
        ("linear-dynamic-partial", Spec { method: Dynamic, ..PARTIAL }),
        ("linear-dynamic-whole", Spec { method: Dynamic, activations: SevenBit, ..WHOLE }),
        ("linear-dynamic-rows", Spec { method: Dynamic, quants: Each, ..WHOLE }),
        ("linear-dynamic-threads", Spec { method: Dynamic, shape: (150, 512, 256), scale: Scale::TwoThreads, ..PARTIAL }),
        ("linear-through-c", Spec { through_c: true, ..PARTIAL }),
        ("linear-small-u8", SMALL),
        ("linear-small-f32", Spec { method: F32, shape: (2, 20, 16), weight_zero_points: Some(Tensor), ..SMALL }),
        ("linear-small-dynamic", Spec { method: Dynamic, ..SMALL }),
    ]
};

pub fn workloads() -> impl Iterator<Item = Workload> {
    TABLE.iter().map(|&(name, spec)| Workload {
        name,
        operator: Operator::Linear,
        scale: spec.scale,
        generate: Box::new(move |rng| Box::new(Data::new(spec, rng))),
    })
}

struct Data {
    spec: Spec,
    case: LinearCase,
    /// For a dynamic call, the values that quantize to the case's codes.
    floats: Vec<f32>,
}

impl Per {
    fn count(self, all: usize) -> usize {
        if self == Self::Each { all } else { 1 }
    }
}

impl Activations {
    fn top(self) -> u8 {
        if self == Self::SevenBit { 127 } else { 255 }
    }

    fn code(self, rng: &mut Seeded) -> u8 {
        match self {
            Self::Relu if rng.random_bool(0.6) => 0,
            Self::Relu => (255.0 * rng.random::<f32>() * rng.random::<f32>()) as u8,
            _ => rng.random_range(0..=self.top()),
        }
    }

    fn quant(self, rng: &mut Seeded) -> Quant {
        let zero_point = match self {
            Self::Relu => 0,
            Self::Signed => rng.random_range(1..20),
            _ => i32::from(self.top() / 2) + rng.random_range(-20..20),
        };
        // A scale with few bits makes the ends of the range exact, so a dynamic call finds it again.
        let scale = f32::from(rng.random_range(300..600_u16)) / 16384.0;
        Quant::new(scale, zero_point).expect("the scale is normal")
    }
}

impl Data {
    fn new(spec: Spec, rng: &mut Seeded) -> Self {
        let Spec { shape: (m, n, k), activations, .. } = spec;
        let mut a: Vec<u8> = (0..m * k).map(|_| activations.code(rng)).collect();
        // Each row spans the whole range, and so decides its own dynamic quantization.
        for row in a.chunks_mut(k) {
            let at = rng.random_range(1..k);
            (row[at - 1], row[at]) = (0, activations.top());
        }
        let zero_points = match spec.weight_zero_points {
            None => vec![0],
            Some(Per::Tensor) => vec![3],
            Some(Per::Each) => (0..n).map(|_| rng.random_range(-8..8)).collect(),
        };
        // This step spreads the outputs over the codes, and few of them saturate.
        let codes = Quant::new(0.04 * (k as f32).sqrt(), 120).expect("the scale is normal");
        let case = LinearCase {
            shape: spec.shape,
            a,
            a_signed: activations == Activations::Signed,
            quants: (0..spec.quants.count(m)).map(|_| activations.quant(rng)).collect(),
            per_row: spec.quants == Per::Each,
            b: bytes(rng, n * k),
            b_signed: true,
            k_major: false,
            scales: (0..spec.scales.count(n)).map(|_| rng.random_range(0.005..0.015)).collect(),
            per_channel: spec.scales == Per::Each,
            zero_points,
            per_channel_zero_points: spec.weight_zero_points == Some(Per::Each),
            bias: Some((0..n).map(|_| rng.random_range(-5.0..5.0)).collect()),
            bias_i32: None,
            relu: activations == Activations::Relu && spec.method == Method::U8,
            target: match spec.method {
                Method::I32 => Target::I32,
                Method::U8 => Target::U8(codes),
                Method::F32 | Method::Dynamic => Target::F32,
            },
            gaps: (0, 0),
        };
        let float = |(at, &code): (usize, &u8)| {
            let quant = case.quants[at / k % case.quants.len()];
            let inside = code != 0 && code != activations.top();
            let jitter = if inside { rng.random_range(-0.49..0.49) } else { 0.0 };
            ((i32::from(code) - quant.zero_point()) as f32 + jitter) * quant.scale()
        };
        let codes = if spec.method == Method::Dynamic { &case.a[..] } else { &[] };
        Self { spec, floats: codes.iter().enumerate().map(float).collect(), case }
    }

    fn on_codes<'a, A: Code>(&'a self, layer: Linear, codes: &'a [A]) -> Call<'a> {
        let (input, quants) = (Input::new(codes, self.spec.shape.0), &self.case.quants);
        let input =
            if self.case.per_row { input.row_quants(quants) } else { input.quant(quants[0]) };
        match self.case.target {
            Target::I32 => boxed(move |out| layer.run_i32(input, bytemuck::cast_slice_mut(out))),
            Target::U8(quant) => boxed(move |out| layer.run_u8(input, quant, out)),
            Target::F32 => boxed(move |out| layer.run_f32(input, bytemuck::cast_slice_mut(out))),
        }
    }
}

impl Case for Data {
    fn expected(&self) -> Expected {
        let element = match self.case.target {
            Target::I32 => Element::I32,
            Target::U8(_) => Element::U8,
            Target::F32 => Element::F32,
        };
        let narrowed = |word: u32| word.to_le_bytes().into_iter().take(element.size());
        Expected::new(element, self.case.expected().into_iter().flat_map(narrowed).collect())
    }

    fn call(&self, options: Options) -> Result<Call<'_>, Error> {
        if self.spec.through_c {
            let call = LayerCall::new(&self.case, options);
            return Ok(through_c::call(move |out| call.run(out)));
        }
        let layer = self.case.build(options)?;
        Ok(if self.spec.method == Method::Dynamic {
            let how = if self.case.per_row { Dynamic::per_row() } else { Dynamic::per_tensor() };
            let how = how.reduce_range(self.spec.activations == Activations::SevenBit);
            let input = Input::new(&self.floats, self.spec.shape.0);
            boxed(move |out| layer.run_dynamic(input, how, bytemuck::cast_slice_mut(out)))
        } else if self.case.a_signed {
            self.on_codes::<i8>(layer, bytemuck::cast_slice(&self.case.a))
        } else {
            self.on_codes(layer, &self.case.a)
        })
    }
}
