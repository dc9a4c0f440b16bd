//! Verifies a product and a lookup against checksums from the host, then corrupts each and expects
//! a fault. It exits through semihosting: with success only if every verdict was right.
#![no_std]
#![no_main]

mod model;

use abft_core::{Verdict, gemm, pool::BagCheck, row::RowCheck};
use core::hint::black_box;
use cortex_m_semihosting::{debug, hio};
use model::{DIM, K, N, ROWS, Row};

include!(concat!(env!("OUT_DIR"), "/checksums.rs"));

/// Stands for whatever multiplies, such as an NPU.
fn multiply(a: &[u8; K], weights: &[[i8; N]; K]) -> [i32; N] {
    let mut c = [0; N];
    for (&a, row) in a.iter().zip(weights) {
        c.iter_mut().zip(row).for_each(|(c, &b)| *c += i32::from(a) * i32::from(b));
    }
    c
}

fn product(weights: &[[i8; N]; K]) -> Option<Verdict> {
    let a = black_box([200, 250, 13]);
    let c = multiply(&a, weights);
    // `black_box` hides the lengths, so that all paths of the check are compiled and linked.
    gemm::verify_row(black_box(&a), black_box(&WEIGHT_SUMS), black_box(&c)).ok()
}

/// Pools a bag, with `error` added to one output as a faulty adder would.
fn lookup(table: &[Row; ROWS], indices: &[u32], error: f32) -> Option<Verdict> {
    let (mut sums, mut bag) = ([0.0; DIM], BagCheck::new(DIM));
    for &index in black_box(indices) {
        let row = table.get(index as usize)?;
        let check = RowCheck::from_bytes(*ROW_CHECKS.get(index as usize)?);
        if check.verify(index, black_box(&row.codes), black_box(&row.params())) == Verdict::Fault {
            return Some(Verdict::Fault);
        }
        bag.add_row(1.0, row.scale, row.bias, check.code_sum());
        for (sum, &code) in sums.iter_mut().zip(&row.codes) {
            *sum = row.scale * f32::from(code) + (*sum + row.bias);
        }
    }
    sums[0] += error;
    Some(bag.verify(black_box(&sums)))
}

#[cortex_m_rt::entry]
fn main() -> ! {
    let (mut stdout, mut passed) = (hio::hstdout(), true);
    let mut expect = |name: &str, verdict: Option<Verdict>, expected: Verdict| {
        let right = verdict == Some(expected);
        passed &= right;
        for text in [name, if right { ": ok\n" } else { ": WRONG VERDICT\n" }] {
            let _ = stdout.as_mut().map(|out| out.write_all(text.as_bytes()));
        }
    };
    let (mut weights, mut table, bag) = (model::WEIGHTS, model::TABLE, [2, 0, 2]);
    expect("clean product", product(&weights), Verdict::Clean);
    expect("clean lookup", lookup(&table, &bag, 0.0), Verdict::Clean);
    expect("wrong sum detected", lookup(&table, &bag, 0.01), Verdict::Fault);
    weights[1][2] ^= 1 << 4;
    expect("flipped weight detected", product(&weights), Verdict::Fault);
    table[2].codes[1] ^= 1;
    expect("flipped code detected", lookup(&table, &bag, 0.0), Verdict::Fault);
    loop {
        debug::exit(if passed { debug::EXIT_SUCCESS } else { debug::EXIT_FAILURE });
    }
}

/// Nothing defines the function that this calls, so the program links only if no panic is left.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: a program that could make this call does not link.
    unsafe extern "C" {
        safe fn a_panic_path_was_linked() -> !;
    }
    a_panic_path_was_linked()
}
