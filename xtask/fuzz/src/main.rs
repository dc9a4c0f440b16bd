//! The libFuzzer program. `ABFT_FUZZ_TARGET` names its target.
#![no_main]

use abft_testkit::allocator::{Watchful, guarded};
use std::sync::LazyLock;

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

/// These allocate more often than there are guard pages. A test of `abft-model` runs its steps on those.
const UNGUARDED: [&str; 2] = ["graph", "model-loader"];

static TARGET: LazyLock<(&str, abft_fuzz::Target)> = LazyLock::new(|| {
    let name = std::env::var("ABFT_FUZZ_TARGET").unwrap_or_default();
    let found = abft_fuzz::TARGETS.into_iter().find(|&(known, _)| known == name);
    found.unwrap_or_else(|| panic!("ABFT_FUZZ_TARGET is {name:?}, which names no target"))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // Guard pages are slow, so one input in 32 gets them.
    let (name, target) = *TARGET;
    match data.split_first() {
        Some((first, rest)) if first % 32 == 31 && !UNGUARDED.contains(&name) => {
            guarded(|| target(rest));
        }
        Some((_, rest)) => target(rest),
        None => {}
    }
});
