//! A fault names the CPUs that computed it. Here one of two pinned threads stands for a bad core.

use crate::fault;
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, EmbeddingBag, Error, Fault, Input, Interaction, Linear, OnFault, Options,
    RowFormat, Vectors, Verdict, Weights, single_threaded, with_threads,
};
use core_affinity::CoreId;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

/// A good CPU and a bad one, which are the same if there is only one.
static CPUS: LazyLock<[CoreId; 2]> = LazyLock::new(|| {
    let all = core_affinity::get_core_ids().unwrap();
    [all[0], all[all.len() - 1]]
});

thread_local! {
    static IS_BAD: Cell<bool> = const { Cell::new(false) };
}

fn on<R: Send>(bad: bool, work: impl FnOnce() -> R + Send) -> R {
    let cpu = CPUS[usize::from(bad)];
    let pinned = move || {
        assert!(core_affinity::set_for_current(cpu));
        IS_BAD.set(bad);
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().unwrap())
}

fn both(_: usize, work: &(dyn Fn() + Sync)) {
    std::thread::scope(|scope| {
        scope.spawn(|| on(true, work));
        on(false, work);
    });
}

/// Spoils what the bad thread computes. The good one waits for that, so that it cannot take all tasks.
fn bad_core(once: bool) -> Hook {
    let struck = Arc::new(AtomicBool::new(false));
    Hook::new(move |site| {
        while !IS_BAD.get() && !struck.load(SeqCst) {
            std::thread::yield_now();
        }
        if IS_BAD.get() && !(struck.swap(true, SeqCst) && once) {
            match site {
                Site::Accumulators { values, .. } => values[0] ^= 1,
                Site::Pooling { values, .. } | Site::Interaction { values, .. } => values[0] += 9.0,
                _ => {}
            }
        }
    })
}

fn layer(options: Options, hook: Hook, m: usize) -> Result<Verdict, Error> {
    let weights = vec![3_i8; 2048 * 512];
    let mut layer = Linear::builder(Weights::nk(&weights, 2048, 512)).options(options).build()?;
    inject::hook_layer(&mut layer, Some(hook));
    layer.run_i32(Input::new(&vec![7_u8; m * 512], m), &mut vec![0; m * 2048])
}

fn table(options: Options, hook: Hook) -> Result<Verdict, Error> {
    let format = RowFormat::fused(Bits::Eight, 16);
    let mut table = EmbeddingBag::builder(format).options(options).quantize(&[1.0; 16])?;
    inject::hook_table(&mut table, Some(hook));
    table.run(Bags::with_lengths(&[0; 4000], &[2; 2000]), &mut vec![0.0_f32; 32_000])
}

fn interaction(options: Options, hook: Hook) -> Result<Verdict, Error> {
    let mut interaction = Interaction::new(9, 16, options)?;
    inject::hook_interaction(&mut interaction, Some(hook));
    interaction.run(Vectors::new(&vec![1.0; 144_000], 1000), &mut vec![0.0; 36_000])
}

#[track_caller]
fn assert_names_the_bad_core(fault: &Fault) {
    assert_eq!(fault.cpus, [CPUS[1].id]);
    assert!(
        fault.to_string().ends_with(&format!("run `abft-scan --cpus {}`", CPUS[1].id)),
        "{fault}"
    );
}

#[test]
fn a_call_on_one_thread_names_its_cpu_even_if_it_recovers() {
    let options = Options::new().on_fault(OnFault::Recover);
    for call in [table, interaction, |options, hook| layer(options, hook, 2)] {
        let run =
            |once| on(true, || single_threaded(|| call(options, bad_core(once))).map_err(Box::new));
        assert_names_the_bad_core(&fault(run(false).map_err(|error| *error)));
        let Ok(Verdict::Recovered(fault)) = run(true) else { panic!("it has not recovered") };
        assert_names_the_bad_core(&fault);
    }
}

#[test]
fn a_split_call_names_the_cpu_of_the_worker_and_not_that_of_the_caller() {
    for call in [table, interaction] {
        let run = || fault(with_threads(2, both, || call(Options::new(), bad_core(false))));
        assert_names_the_bad_core(&on(false, run));
    }
    // Threads share the rows of a product, so all that had a part in a wrong one are named.
    for m in [1, 400] {
        let run = || fault(with_threads(2, both, || layer(Options::new(), bad_core(false), m)));
        let cpus = on(false, run).cpus;
        assert!(cpus == [CPUS[1].id] || cpus == CPUS.map(|cpu| cpu.id), "{cpus:?}");
    }
}

#[test]
fn stored_faults_and_products_from_elsewhere_name_no_cpu() {
    let mut table = EmbeddingBag::builder(RowFormat::f32(1)).quantize(&[1.0, 2.0]).unwrap();
    inject::flip_row(&mut table, 1, 0, 1).unwrap();
    let stored = fault(table.verify());
    assert!(stored.cpus.is_empty() && stored.to_string().ends_with("[1]; repair these rows"));

    let interaction = Interaction::new(2, 1, Options::new()).unwrap();
    let order = abft_ops::PairOrder::Lower;
    let wrong = fault(interaction.verify(Vectors::new(&[2.0, 3.0], 1), &[7.0], order));
    assert!(wrong.cpus.is_empty() && wrong.to_string().ends_with("run `abft-scan`"));
    assert_names_the_bad_core(&on(true, || wrong.on_this_cpu()));
}
