//! Calls of the C library.

use super::Call;
use crate::child::window::Ending;
use abft_capi::{ABFT_FAULT, ABFT_OK, ABFT_RECOVERED, ABFT_UNCHECKED, abft_status};

pub fn call<'a>(run: impl Fn(&mut [u8]) -> abft_status + Send + Sync + 'a) -> Call<'a> {
    Box::new(move |out| match run(out) {
        ABFT_OK | ABFT_UNCHECKED => Ending::Passed,
        ABFT_RECOVERED => Ending::Recovered,
        ABFT_FAULT => Ending::Fault,
        _ => Ending::Refused,
    })
}
