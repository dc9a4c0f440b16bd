//! Threads and allocations.

use crate::*;
use abft_ops::{Bags, EmbeddingBag, Input, Linear, with_threads};
use abft_testkit::FloatCase;
use abft_testkit::allocator::allocations;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// Three new threads for each broadcast, which `starts` counts.
pub fn team(starts: &AtomicUsize) -> abft_threads {
    unsafe extern "C" fn spawn(
        starts: *mut c_void,
        count: usize,
        work: abft_work,
        it: *mut c_void,
    ) {
        // SAFETY: the context is the counter, which outlives the calls that get this team.
        unsafe { &*starts.cast::<AtomicUsize>() }.fetch_add(1, Relaxed);
        let argument = AtomicPtr::new(it);
        // SAFETY: it is the argument that came with `work`, and the scope ends before we return.
        let member = || unsafe { work(argument.load(Relaxed)) };
        std::thread::scope(|scope| (0..count).for_each(|_| drop(scope.spawn(member))));
    }
    let context = std::ptr::from_ref(starts).cast_mut().cast();
    abft_threads { broadcast: Some(spawn), context, ..absent_team() }
}

/// A team that is always busy, and leaves everything to the caller.
fn absent_team() -> abft_threads {
    extern "C" fn decline(_: *mut c_void, _: usize, _: abft_work, _: *mut c_void) {}
    c_struct!(abft_threads { count: 3, broadcast: Some(decline) })
}

fn long_bags() -> BagCase {
    plain_table((0..40_000).map(|at| at * 7 % 10).collect(), vec![40; 1000])
}

#[test]
fn lent_threads_are_used_and_change_no_bit() {
    let (product, bags, starts) = (plain_layer((128, 256, 256)), long_bags(), AtomicUsize::new(0));
    let (layer, table) =
        (LayerCall::new(&product, Options::new()), LookupCall::new(&bags, Options::new()));
    let (team, absent) = (team(&starts), absent_team());
    for (threads, used) in [(&raw const team, true), (null(), false), (&raw const absent, false)] {
        let holds = |(out, ending): (Vec<u32>, Ending), expected| {
            assert!(ending.status == ABFT_OK && out == expected, "{ending:?}");
            assert_eq!(starts.swap(0, Relaxed) > 0, used);
        };
        holds(run_layer(&layer, 128 * 256, threads), product.expected());
        holds(run_table(&table, &bags, threads), bags.expected());
    }
}

#[test]
fn threads_share_handles() {
    let (product, bags) = (plain_layer((9, 70, 50)), plain_table(vec![1, 2, 3], vec![1, 2]));
    let (layer, table) =
        (LayerCall::new(&product, Options::new()), LookupCall::new(&bags, Options::new()));
    let serve = || {
        for _ in 0..100 {
            let (out, ending) = run_layer(&layer, 9 * 70, null());
            assert!(ending.status == ABFT_OK && out == product.expected());
            let (out, ending) = run_table(&table, &bags, null());
            assert!(ending.status == ABFT_OK && out == bags.expected());
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(serve))));
}

/// The allocations of a call that has run before.
pub fn when_warm(mut call: impl FnMut()) -> usize {
    call();
    allocations(call)
}

#[test]
fn running_calls_allocate_nothing() {
    let (product, bags) = (plain_layer((3, 4, 2)), plain_table(vec![1, 2, 3], vec![1, 2]));
    let (layer, table) =
        (LayerCall::new(&product, Options::new()), LookupCall::new(&bags, Options::new()));
    let interaction = make!(abft_interaction_new(2, 1, 0, null()), abft_interaction_free);
    let case = FloatCase::<f32>::typical(&mut seeded(0), (3, 20, 30));
    let y = case.multiplied(false);
    let floats = floats::Arguments::new(&case, &y, ABFT_F32);
    let verifier = floats.verifier(Options::new());

    let (handles, mut words) = ([table.table.get().cast_const(); 2], [0_u32; 64]);
    let (tables, indices) = (features(&handles), singles(&[4, 5]));
    let x = input(&[1.0_f32, 2.0, 3.0, 4.0, 5.0, 6.0], 3, ABFT_F32);
    let count = when_warm(|| {
        assert_eq!(layer.run(cast_slice_mut(&mut words[..12])), ABFT_OK);
        assert_eq!(table.run(cast_slice_mut(&mut words)), ABFT_OK);
        let (all, mut report) = (output(&mut words, ABFT_F32), null_mut());
        let ([dots, real], report) =
            ([3, 12].map(|len| abft_output { len, ..all }), &raw mut report);
        let floats::Arguments { weights, x: given, y, .. } = &floats;
        // SAFETY: the handles are live, and each struct points at an array above.
        let statuses = unsafe {
            [
                abft_linear_run(layer.layer.get(), &x, &real, null(), report),
                abft_table_run_batched(&tables, &indices, &all, null(), report),
                abft_interaction_run(interaction.get(), null(), &x, &dots, null(), report),
                abft_verifier_verify(verifier.get(), weights, given, null(), y, null(), report),
            ]
        };
        assert_eq!(statuses, [ABFT_OK; 4]);
    });
    assert_eq!(count, 0);
}

#[test]
fn split_calls_allocate_as_much_as_in_rust() {
    let (product, bags, team) = (plain_layer((128, 256, 256)), long_bags(), absent_team());
    let (layer, table) =
        (LayerCall::new(&product, Options::new()), LookupCall::new(&bags, Options::new()));
    let (mut sums, mut pooled, offsets) =
        (vec![0; 128 * 256], vec![0.0_f32; 32_000], bags.bounds());
    let in_rust = when_warm(|| {
        let codes = Input::new(&product.a, 128).quant(product.quants[0]);
        let both = || {
            tamper(&layer.layer, |it: &mut Linear| it.run_i32(codes, &mut sums))?;
            let bags = Bags::with_offsets(&bags.indices, &offsets);
            tamper(&table.table, |it: &mut EmbeddingBag<'_>| it.run(bags, &mut pooled))
        };
        with_threads(team.count, |_, _| {}, both).unwrap();
    });
    let in_c = when_warm(|| {
        let (x, y) = layer.arguments(cast_slice_mut(&mut sums));
        let (bags, z) = table.arguments(cast_slice_mut(&mut pooled));
        // SAFETY: the handles are live, and the structs point into their calls and the arrays above.
        unsafe {
            assert_eq!(abft_linear_run(layer.layer.get(), &x, &y, &team, null_mut()), ABFT_OK);
            assert_eq!(abft_table_run(table.table.get(), &bags, &z, &team, null_mut()), ABFT_OK);
        }
    });
    assert!(in_rust > 0, "the calls were not split");
    assert_eq!(in_c, in_rust);
}
