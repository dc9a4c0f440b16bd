//! What lies between two operators: checked conversions, and seals.

use crate::{backends, fault, refused};
use abft_ops::InputErrorKind::{Shape, Value};
use abft_ops::{Cause, Check, Code, Operator, Options, Persistence, Quant, Seal, Verdict, inject};
use abft_testkit::seeded;
use rand::Rng;

fn assert_conversions<T: Code + Default + PartialEq + std::fmt::Debug>(
    quant: Quant,
    options: Options,
) {
    let rng = &mut seeded(0);
    for len in [0, 1, 15, 16, 17, 64, 200] {
        let mut values: Vec<f32> = (0..len).map(|_| rng.random_range(-60.0..60.0)).collect();
        values.iter_mut().step_by(50).for_each(|value| *value = f32::INFINITY);
        let (mut codes, mut expected) = (vec![T::default(); len], vec![T::default(); len]);
        quant.quantize(&values, &mut expected).unwrap();
        assert_eq!(quant.quantize_checked(&values, &mut codes, options).unwrap(), Verdict::Clean);
        assert_eq!(codes, expected);
        let mut expected = vec![0.0; len];
        quant.dequantize(&codes, &mut expected).unwrap();
        assert_eq!(quant.dequantize_checked(&codes, &mut values, options).unwrap(), Verdict::Clean);
        assert_eq!(values, expected);
    }
}

#[test]
fn checked_conversions_equal_the_plain_ones() {
    for options in backends() {
        assert_conversions::<u8>(Quant::new(0.3, 131).unwrap(), options);
        assert_conversions::<i8>(Quant::new(0.3, -7).unwrap(), options.check(Check::Strict));
        assert_conversions::<i8>(Quant::new(f32::MAX, 127).unwrap(), options);
    }
}

#[test]
fn a_conversion_tells_bad_arguments_from_a_corrupted_quant() {
    let (mut quant, options) = (Quant::new(0.5, 200).unwrap(), Options::new());
    refused(quant.quantize_checked(&[0.0, f32::NAN], &mut [0_u8; 2], options), Value, "values[1]");
    refused(quant.quantize_checked(&[0.0], &mut [0_i8], options), Value, "200");
    refused(quant.quantize_checked(&[0.0], &mut [0_u8; 2], options), Shape, "2 codes");
    refused(quant.dequantize_checked(&[0_u8], &mut [0.0; 2], options), Shape, "2 values");
    for bit in 0..128 {
        inject::flip_quant(&mut quant, 1 << bit);
        assert_eq!(
            fault(quant.quantize_checked(&[1.0], &mut [0_u8], options)).cause,
            Cause::Parameters
        );
        assert_eq!(
            fault(quant.dequantize_checked(&[1_u8], &mut [0.0], options)).cause,
            Cause::Parameters
        );
        inject::flip_quant(&mut quant, 1 << bit);
    }
}

#[test]
fn a_seal_sees_every_bit_and_at_strict_one_that_flipped_before_it() {
    for options in backends() {
        let mut values = [0_u8; 77];
        let seal = Seal::produce(options, &mut values, |_| Ok(())).unwrap();
        for bit in 0..8 * values.len() {
            values[bit / 8] ^= 1 << (bit % 8);
            let found = fault(seal.verify(&values));
            assert_eq!((found.operator, found.persistence), (Operator::Seal, Persistence::Unknown));
            values[bit / 8] ^= 1 << (bit % 8);
        }
        seal.verify(&values).unwrap();
        fault(seal.verify(&values[..76]));

        let mut flip = 1;
        let seal = Seal::produce(options.check(Check::Strict), &mut values, |values| {
            values[5] = std::mem::take(&mut flip);
            Ok(())
        });
        fault(seal.unwrap().verify(&values));
    }
}
