//! The calls of `LinearVerifier`, around the GEMM of `matrixmultiply`. Strikes land in both, and the
//! GEMM's buffers count as scratch memory.

use super::{Call, Case, Element, Expected, Operator, Scale, Workload, boxed};
use abft_ops::{Error, Options, bf16, f16};
use abft_testkit::{FloatCase, Real, sgemm};

pub fn workloads() -> impl Iterator<Item = Workload> {
    [
        workload::<f32>("floats-f32", Element::F32, (16, 300, 128), Scale::OneThread),
        workload::<f32>("floats-f32-one-row", Element::F32, (1, 100, 200), Scale::OneThread),
        workload::<bf16>("floats-bf16", Element::Bf16, (8, 260, 100), Scale::OneThread),
        workload::<f16>("floats-f16", Element::F16, (8, 70, 256), Scale::OneThread),
        workload::<f32>("floats-small-f32", Element::F32, (1, 16, 8), Scale::Stepped),
        workload::<bf16>("floats-small-bf16", Element::Bf16, (1, 16, 8), Scale::Stepped),
    ]
    .into_iter()
}

fn workload<T: Real>(
    name: &'static str,
    element: Element,
    sizes: (usize, usize, usize),
    scale: Scale,
) -> Workload {
    Workload {
        name,
        operator: if element == Element::F32 { Operator::Float32 } else { Operator::Float16 },
        scale,
        generate: Box::new(move |rng| {
            let case = FloatCase::<T>::typical(rng, sizes);
            Box::new(Data { operands: case.widened(), case, element })
        }),
    }
}

struct Data<T> {
    case: FloatCase<T>,
    /// The inputs, the weights and the bias as f32.
    operands: [Vec<f32>; 3],
    element: Element,
}

impl<T: Real> Case for Data<T> {
    fn expected(&self) -> Expected {
        let bytes = bytemuck::cast_slice(&self.case.multiplied(false)).into();
        Expected::new(self.element, bytes)
    }

    fn call(&self, options: Options) -> Result<Call<'_>, Error> {
        let Self { case, operands: [x, w, bias], .. } = self;
        let (verifier, sizes @ (m, n, k)) = (case.verifier(options), case.sizes);
        let compute = move |y: &mut [T]| {
            let mut sums = vec![0.0; m * n];
            sgemm(sizes, (x, k), (w, (1, k)), &mut sums);
            for (y, sums) in y.chunks_mut(n).zip(sums.chunks(n)) {
                for ((y, sum), bias) in y.iter_mut().zip(sums).zip(bias) {
                    *y = T::nearest(sum + bias);
                }
            }
            Ok(())
        };
        let (weights, batch) = (case.weights(), case.batch());
        Ok(boxed(move |out| {
            Ok(verifier.run(weights, batch, bytemuck::cast_slice_mut(out), compute)?.verdict)
        }))
    }
}
