//! The libFuzzer program. `ABFT_FUZZ_TARGET` names its target.
#![no_main]

use abft_testkit::allocator::{Watchful, guarded};
use std::sync::LazyLock;

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

static TARGET: LazyLock<abft_fuzz::Target> = LazyLock::new(|| {
    let name = std::env::var("ABFT_FUZZ_TARGET").unwrap_or_default();
    let found = abft_fuzz::TARGETS.into_iter().find(|&(known, _)| known == name);
    found.unwrap_or_else(|| panic!("ABFT_FUZZ_TARGET is {name:?}, which names no target")).1
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // Guard pages are slow, so one input in 32 gets them.
    match data.split_first() {
        Some((first, rest)) if first % 32 == 31 => guarded(|| TARGET(rest)),
        Some((_, rest)) => TARGET(rest),
        None => {}
    }
});
