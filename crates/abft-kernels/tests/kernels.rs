//! The kernels alone, on every backend of the CPU or on the one that `ABFT_BACKEND` names.

use abft_core::row::RowCheck;
use abft_kernels::gemm::{Activations, Destination, Gemm, Packed, Source};
use abft_kernels::pool::{self, Bits, Checks, Pool, RowFormat, Table};
use abft_kernels::{Backend, Kernels};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

fn backends() -> Vec<Kernels> {
    let chosen = match std::env::var("ABFT_BACKEND") {
        Ok(name) => vec![name.parse().unwrap()],
        Err(_) => Backend::available().collect(),
    };
    chosen.into_iter().map(|backend| Kernels::new(backend).unwrap()).collect()
}

fn bytes(seed: usize, len: usize) -> Vec<u8> {
    Xoshiro256PlusPlus::seed_from_u64(seed as u64).random_iter().take(len).collect()
}

#[test]
fn products_are_exact_for_every_remainder_of_a_tile() {
    for kernels in backends() {
        for (m, n, k) in (1..=14).flat_map(|m| (1..=20).map(move |k| (m, 5 * k + m, k))) {
            let (a, b) = (bytes(m, m * k), bytes(n, n * k));
            let weights = Packed::new(kernels, &Source::new(&b, n, k), false).unwrap();
            let (gemm, mut c) = (Gemm::new(&weights, Activations::new(&a, m, k)), vec![0; m * n]);
            assert_eq!(gemm.run(Destination::I32(&mut c), n, None), Ok(vec![]));
            for (at, &c) in c.iter().enumerate() {
                let term = |p| i64::from(a[at / n * k + p]) * i64::from(b[at % n * k + p] as i8);
                assert_eq!(i64::from(c), (0..k).map(term).sum::<i64>(), "{:?}", (m, n, k));
            }
        }
    }
}

#[test]
fn checksums_are_those_of_the_core() {
    for kernels in backends() {
        assert_eq!(!kernels.crc32c(!0, b"123456789"), 0xe306_9283);
        for len in 0..40 {
            let data = bytes(len, len);
            assert_eq!(kernels.crc32c(7, &data), abft_core::row::crc32c(7, &data));
        }
        let words: Vec<[i32; 16]> = bytemuck::pod_collect_to_vec(&bytes(0, 64 * 600));
        assert_eq!(kernels.keyed_sum(&words), abft_core::gemm::keyed_sum(words.as_flattened()));
        for n in [1, 17, 64] {
            let (b, mut row) = (bytes(n, n), vec![0; n]);
            let weights = Packed::new(kernels, &Source::new(&b, n, 1), false).unwrap();
            let mut sums = [0];
            abft_core::gemm::encode(bytemuck::cast_slice(&b), n, &mut sums).unwrap();
            assert_eq!(weights.read_row(0, &mut row).unwrap().checksum, sums[0]);
        }
    }
}

#[test]
fn a_product_that_would_leave_its_slices_is_refused() {
    let weights = Packed::new(backends()[0], &Source::new(&[1; 6], 2, 3), false).unwrap();
    let run = |a: Activations, outputs: usize, stride| {
        let result =
            Gemm::new(&weights, a).run(Destination::I32(&mut vec![0; outputs]), stride, None);
        result.unwrap_err().to_string()
    };
    assert!(run(Activations::new(&[0; 5], 2, 3), 4, 2).contains("activations is 5"));
    assert!(run(Activations::new(&[0; 8], 2, 4), 4, 2).contains("activations is 4"));
    assert!(run(Activations::new(&[0; 6], 2, 3), 3, 2).contains("outputs is 3"));
    assert!(run(Activations::new(&[0; 6], 2, 3), 4, 1).contains("stride is 1"));
    assert!(run(Activations::new(&[0; 6], 2, 3), 4, usize::MAX).contains("outputs is 4"));
}

#[test]
fn pooling_checks_rows_and_refuses_what_is_outside_the_table() {
    let row = [0x10, 0xf2, 0x00, 0x3c, 0x00, 0x00];
    let check = RowCheck::encode(0, 4, 4, &row[..2], &row[2..]).unwrap().to_bytes();
    // Row 1 has the check of row 0.
    let (rows, checks) = ([row; 2], [check; 2]);
    let format = RowFormat::fused(Bits::Four, 4);
    let table = Table::new(rows.as_flattened(), format, (2, 6), Checks::Beside(&checks));
    for kernels in backends() {
        let mut out = [0.0; 8];
        let mut run = |indices: &[u32], offsets: &[usize]| {
            Pool::new(table, indices, offsets).run(kernels, pool::Destination::F32(&mut out), 4)
        };
        assert!(run(&[2], &[0, 1]).unwrap_err().to_string().contains("plus one is 3"));
        assert!(run(&[0], &[0, 2]).unwrap_err().to_string().contains("offset is 2"));
        assert!(run(&[0], &[0, 0, 0, 1]).unwrap_err().to_string().contains("outputs is 8"));
        assert_eq!(run(&[0], &[]), Ok(vec![]));
        assert_eq!(run(&[0, 0, 1], &[0, 2, 3]), Ok(vec![(1, pool::Cause::Row)]));
        assert_eq!(out[..4], [0.0, 2.0, 4.0, 30.0]);
    }
}

#[test]
fn every_flipped_bit_gives_a_digest_of_its_own() {
    let (kernels, mut data) = (backends()[0], bytes(0, 100));
    let mut digests = vec![kernels.digest(0, &data)];
    for bit in 0..800 {
        data[bit / 8] ^= 1 << (bit % 8);
        digests.push(kernels.digest(0, &data));
        data[bit / 8] ^= 1 << (bit % 8);
    }
    digests.sort_unstable();
    digests.dedup();
    assert_eq!(digests.len(), 801);
}

#[test]
fn no_two_flipped_bits_of_a_lane_cancel_in_a_digest() {
    let (mut data, all) = (bytes(0, 1000), backends());
    let right = all[0].digest(0, &data);
    assert!(all.iter().all(|kernels| kernels.digest(0, &data) == right));
    let bits = Vec::from_iter((0..15).flat_map(|vector| 512 * vector..512 * vector + 32));
    for (at, &first) in bits.iter().enumerate() {
        for &second in &bits[..at] {
            let flip = |data: &mut [u8]| [first, second].map(|bit| data[bit / 8] ^= 1 << (bit % 8));
            flip(&mut data);
            assert_ne!(all[all.len() - 1].digest(0, &data), right, "bits {first} and {second}");
            flip(&mut data);
        }
    }
}

#[test]
#[expect(deprecated)]
fn narrowed_indices_are_held_to_their_limit() {
    let (kernels, mut rows) = (Kernels::new(Backend::Scalar).unwrap(), [9; 3]);
    assert!(kernels.narrow_indices(&[4_i64, 0], 5, &mut rows) && rows == [4, 0, 9]);
    assert!(
        !kernels.narrow_indices(&[5], 5, &mut rows) && !kernels.narrow_indices(&[-1], 5, &mut rows)
    );
}

#[test]
fn pooling_starts_at_the_first_offset_and_applies_weights_and_factors() {
    let row = [0x10, 0xf2, 0x00, 0x3c, 0x00, 0x00];
    let checks = [RowCheck::encode(0, 4, 4, &row[..2], &row[2..]).unwrap().to_bytes()];
    let table = Table::new(&row, RowFormat::fused(Bits::Four, 4), (1, 6), Checks::Beside(&checks));
    for kernels in backends() {
        for check in [pool::Check::Off, pool::Check::Full, pool::Check::Strict] {
            let (mut call, mut out) = (Pool::new(table, &[7, 0, 0, 0], &[1, 3, 4]), [9.0; 8]);
            (call.weights, call.factors) =
                (Some(&[9.0, 1.0, 3.0, 2.0, 9.0][..]), Some(&[0.25, -1.0][..]));
            call.check = check;
            assert_eq!(call.run(kernels, pool::Destination::F32(&mut out), 4), Ok(vec![]));
            assert_eq!(out, [0.0, 1.0, 2.0, 15.0, 0.0, -2.0, -4.0, -30.0]);
        }
    }
}
