//! The guarantees of the checks, against products and sums computed here.

use abft_core::classic::{Checksums, Outcome};
use abft_core::paper::{self, FaultModel, Modulus};
use abft_core::row::{RowCheck, crc32c};
use abft_core::{Error, Verdict, gemm, pool};
use quickcheck::quickcheck;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;

fn product(a: &[u8], b: &[i8], n: usize) -> Vec<i32> {
    let k = b.len() / n;
    let dot = |row: &[u8], j| (0..k).map(|p| i32::from(row[p]) * i32::from(b[p * n + j])).sum();
    a.chunks(k).flat_map(|row| (0..n).map(move |j| dot(row, j))).collect()
}

fn operands(rng: &mut Seeded, m: usize) -> (Vec<u8>, Vec<i8>, usize, usize) {
    let (n, k) = (rng.random_range(2..40), rng.random_range(1..40));
    ((0..m * k).map(|_| rng.random()).collect(), (0..k * n).map(|_| rng.random()).collect(), n, k)
}

#[test]
fn keys_are_distinct_odd_and_within_their_band() {
    let mut keys: Vec<i32> = (0..gemm::MAX_N).map(gemm::key).collect();
    keys.sort_unstable();
    assert!(keys.into_iter().eq(((1 << 27) + 1..(1 << 27) + (1 << 19)).step_by(2)));
}

/// One bit flipped throughout a lane adds ±key for each of its columns.
#[test]
fn the_first_16_keys_of_a_lane_never_cancel() {
    for (lanes, lane) in
        [4, 8, 16].into_iter().flat_map(|lanes| (0..lanes).map(move |lane| (lanes, lane)))
    {
        let mut sums = vec![0];
        for key in (0..16).map(|i| i64::from(gemm::key(lane + i * lanes))) {
            sums = sums.iter().flat_map(|sum| [sum + key, sum - key]).collect();
            assert!(!sums.contains(&0), "lane {lane} of {lanes}");
        }
    }
}

#[test]
fn no_two_bits_of_a_product_cancel() {
    let (a, b, n, k) = operands(&mut Seeded::seed_from_u64(0), 1);
    let (mut sums, mut c) = (vec![0; k], product(&a, &b, n));
    gemm::encode(&b, n, &mut sums).unwrap();
    assert_eq!(gemm::verify_row(&a, &sums, &c), Ok(Verdict::Clean));
    for (x, y) in (0..32 * n).flat_map(|x| (0..x).map(move |y| (x, y))) {
        let flip = |c: &mut [i32]| [x, y].map(|bit| c[bit / 32] ^= 1 << (bit % 32));
        flip(&mut c);
        assert_eq!(gemm::verify_row(&a, &sums, &c), Ok(Verdict::Fault));
        flip(&mut c);
    }
}

quickcheck! {
    fn a_changed_weight_is_located(seed: u64, mask: i8) -> bool {
        let mut rng = Seeded::seed_from_u64(seed);
        let (_, mut row, ..) = operands(&mut rng, 0);
        let (sum, at) = (gemm::keyed_sum(&row), rng.random_range(0..row.len()));
        let original = row[at];
        row[at] ^= mask;
        gemm::locate(&row, sum).map(|fix| (fix.column, fix.value)) == (mask != 0).then_some((at, original))
    }

    fn the_classic_scheme_corrects_one_element_and_no_more(seed: u64, mask: i32) -> bool {
        let mut rng = Seeded::seed_from_u64(seed);
        let (a, b, n, k) = operands(&mut rng, 3);
        let (mut rows, mut columns, right) = ([0; 3], vec![0; n], product(&a, &b, n));
        let checksums = Checksums::encode(&a, &b, k, &mut rows, &mut columns).unwrap();
        let (mut c, row, column) = (right.clone(), rng.random_range(0..3), rng.random_range(0..n));
        c[row * n + column] ^= mask | 1;
        let one = checksums.correct(&mut c) == Ok(Outcome::Corrected { row, column }) && c == right;
        let none = checksums.correct(&mut c) == Ok(Outcome::Clean);
        (c[0], c[n + 1]) = (c[0] + 1, c[n + 1] + 1);
        one && none && checksums.correct(&mut c) == Ok(Outcome::Uncorrectable)
    }

    fn algorithm_1_counts_corrupted_rows_for_any_modulus(seed: u64, half: u8) -> bool {
        let mut rng = Seeded::seed_from_u64(seed);
        let modulus = Modulus::new(3 + 2 * u32::from(half % 127)).unwrap();
        let (a, b, n, k) = operands(&mut rng, 3);
        let mut column = vec![0; k];
        paper::encode(&b, n, modulus, &mut column).unwrap();
        let extended: Vec<i8> = b.chunks(n).zip(column).flat_map(|(row, sum)| [row, &[sum]].concat()).collect();
        let mut c = product(&a, &extended, n + 1);
        let clean = paper::corrupted_rows(&c, 3, n, modulus);
        c[0] ^= 1 << rng.random_range(0..32);
        c[n + 1] += modulus.get() as i32;
        c[3 * n + 2] ^= 1 << rng.random_range(0..32);
        (clean, paper::corrupted_rows(&c, 3, n, modulus)) == (Ok(0), Ok(2))
    }

    fn round_off_stays_in_its_bound_and_twice_the_bound_is_caught(seed: u64, fused: bool) -> bool {
        let mut rng = Seeded::seed_from_u64(seed);
        let (size, mut sums) = (2.0_f32.powi(rng.random_range(-140..100)), [0.0_f32; 7]);
        let mut check = pool::BagCheck::new(7);
        for _ in 0..rng.random_range(1..300) {
            let [weight, scale, bias] = [1.0, size, size].map(|size| size * rng.random_range(-1.0..1.0));
            let codes: [u8; 7] = rng.random();
            check.add_row(weight, scale, bias, codes.map(u32::from).iter().sum());
            for (sum, q) in sums.iter_mut().zip(codes.map(f32::from)) {
                let (scale, biased) = (weight * scale, *sum + weight * bias);
                *sum = if fused { scale.mul_add(q, biased) } else { scale * q + biased };
            }
        }
        let sum: f64 = sums.map(f64::from).iter().sum();
        let wrong = [-2.001, 2.001].map(|times| check.verify_sum(sum + times * check.bound()));
        check.verify(&sums) == Verdict::Clean && wrong == [Verdict::Fault; 2]
    }
}

#[test]
fn the_crc_is_crc32c_and_rows_are_bound_to_their_index() {
    assert_eq!(!crc32c(crc32c(!0, b"1234"), b"56789"), 0xe306_9283);
    let check = RowCheck::encode(7, 4, 3, &[0x21, 0xf3], &[1, 2, 3, 4]).unwrap();
    assert_eq!((check.code_sum(), RowCheck::from_bytes(check.to_bytes())), (6, check));
    assert_eq!(check.verify(7, &[0x21, 0xf3], &[1, 2, 3, 4]), Verdict::Clean);
    assert_eq!(check.verify(6, &[0x21, 0xf3], &[1, 2, 3, 4]), Verdict::Fault);
    assert_eq!(check.verify(7, &[0x12, 0xf3], &[1, 2, 3, 4]), Verdict::Fault);
}

#[test]
fn algorithm_2_uses_a_relative_bound() {
    let mut check = paper::BagCheck::new(2);
    check.add_row(2.0, 0.5, 10.0, 255);
    assert_eq!(check.verify(&[20.0, 275.002], paper::BagCheck::BOUND), Verdict::Clean);
    assert_eq!(check.verify(&[20.0, 275.004], paper::BagCheck::BOUND), Verdict::Fault);
}

#[test]
fn the_formulas_give_the_papers_figures() {
    let percent = |model| (paper::detection_probability(model, 1) * 1e4).round() / 100.0;
    let models = [
        FaultModel::WeightBit,
        FaultModel::WeightByte,
        FaultModel::ProductBit,
        FaultModel::ProductWord,
    ];
    assert_eq!(models.map(percent), [98.83, 96.88, 100.0, 99.21]);
    assert_eq!(
        (paper::overhead_encoding_b(1, 4, 8), paper::overhead_encoding_a(1, 4, 8)),
        (0.8125, 1.1875)
    );
    assert_eq!((paper::bag_overhead(1, 6), paper::bag_memory_overhead(4, 32)), (0.5, 0.25));
}

#[test]
fn bad_arguments_are_errors_that_name_the_value() {
    assert_eq!(
        gemm::encode(&[0; 5], 2, &mut [0; 3]).unwrap_err().to_string(),
        "b has 5 elements, expected 6"
    );
    assert!(matches!(gemm::verify_row(&[0], &[0; 2], &[]), Err(Error::Length { actual: 1, .. })));
    assert!(matches!(gemm::encode(&[], usize::MAX, &mut []), Err(Error::Limit { name: "n", .. })));
    assert!(paper::corrupted_rows(&[], usize::MAX, usize::MAX, Modulus::PAPER).is_err());
    assert_eq!([1, 128, 257].map(Modulus::new), [1, 128, 257].map(|m| Err(Error::Modulus(m))));
    assert_eq!(RowCheck::encode(0, 3, 0, &[], &[]), Err(Error::Bits(3)));
}
