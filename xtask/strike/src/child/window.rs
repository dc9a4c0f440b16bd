//! The span in which a strike may land: one call, and as little of the harness as can be.

use crate::workloads::Call;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The stack pointer at which the running call began, or 0 between calls.
static FRAME: AtomicUsize = AtomicUsize::new(0);

/// What a call returned. No single flip turns one of these into another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Ending {
    Passed = 1,
    Recovered = 2,
    Fault = 4,
    /// Any error that is not a fault.
    Refused = 8,
}

impl Ending {
    pub const ALL: [Self; 4] = [Self::Passed, Self::Recovered, Self::Fault, Self::Refused];

    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&ending| ending as u8 == byte)
    }
}

/// How a call runs. The values are bits of `rflags`.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    Free = 0,
    /// With a `SIGTRAP` after every instruction.
    Stepped = 0x100,
}

/// The top of the running call's stack, if there is such a call.
pub fn frame() -> Option<usize> {
    Some(FRAME.load(Ordering::Relaxed)).filter(|&frame| frame != 0)
}

/// # Safety
/// `output` and `len` must be the parts of a mutable slice.
unsafe extern "C" fn enter(call: &Call<'_>, output: *mut u8, len: usize) -> Ending {
    // SAFETY: the caller's contract.
    call(unsafe { std::slice::from_raw_parts_mut(output, len) })
}

/// Makes the call, and returns `None` if a strike has garbled its ending. No value of the harness
/// stays in a register meanwhile, not even in those that a callee should preserve.
pub fn call(call: &Call<'_>, output: &mut [u8], pace: Pace) -> Option<Ending> {
    let ending: usize;
    // SAFETY: `enter` gets its arguments as the C ABI passes them, on a stack that two pushes leave
    // aligned. Every register is either declared lost or restored.
    unsafe {
        std::arch::asm!(
            "push rbx",
            "push rbp",
            "pushfq",
            "or [rsp], rax",
            "popfq",
            "mov [rip + {frame}], rsp",
            "call {enter}",
            "mov qword ptr [rip + {frame}], 0",
            "pushfq",
            "and qword ptr [rsp], {untrapped}",
            "popfq",
            "pop rbp",
            "pop rbx",
            frame = sym FRAME,
            enter = sym enter,
            untrapped = const !(Pace::Stepped as i32),
            inout("rax") pace as usize => ending,
            in("rdi") call,
            in("rsi") output.as_mut_ptr(),
            in("rdx") output.len(),
            out("r12") _,
            out("r13") _,
            out("r14") _,
            out("r15") _,
            clobber_abi("C"),
        );
    }
    Ending::from_byte(ending as u8)
}
