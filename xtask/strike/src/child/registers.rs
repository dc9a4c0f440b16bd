//! The registers of an interrupted thread, where the kernel has saved them for a signal handler.

use abft_ops::Backend;
use libc::{c_int, ucontext_t};
use std::sync::LazyLock;

/// The general registers in the order of their encoding, with their places in the context.
#[rustfmt::skip]
pub const GENERAL: [(&str, c_int); 16] = [
    ("rax", libc::REG_RAX), ("rcx", libc::REG_RCX), ("rdx", libc::REG_RDX), ("rbx", libc::REG_RBX),
    ("rsp", libc::REG_RSP), ("rbp", libc::REG_RBP), ("rsi", libc::REG_RSI), ("rdi", libc::REG_RDI),
    ("r8", libc::REG_R8), ("r9", libc::REG_R9), ("r10", libc::REG_R10), ("r11", libc::REG_R11),
    ("r12", libc::REG_R12), ("r13", libc::REG_R13), ("r14", libc::REG_R14), ("r15", libc::REG_R15),
];

/// The size of a backend's vector registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Xmm = 128,
    Ymm = 256,
    Zmm = 512,
}

impl Width {
    pub fn of(backend: Backend) -> Self {
        match backend {
            Backend::Scalar => Self::Xmm,
            _ if backend.name().starts_with("avx512") => Self::Zmm,
            _ => Self::Ymm,
        }
    }

    pub fn bits(self) -> usize {
        self as usize
    }

    /// The number of vector registers, and of 64-bit mask registers.
    pub fn counts(self) -> (usize, usize) {
        if self == Self::Zmm { (32, 8) } else { (16, 0) }
    }

    pub fn prefix(self) -> &'static str {
        match self {
            Self::Xmm => "xmm",
            Self::Ymm => "ymm",
            Self::Zmm => "zmm",
        }
    }
}

/// A part of the XSAVE area, by its number in the architecture.
#[derive(Clone, Copy, Debug)]
enum Component {
    Xmm = 1,
    YmmUpper = 2,
    Masks = 5,
    ZmmUpper = 6,
    Zmm16To31 = 7,
}

/// Where the kernel marks a context that has a whole XSAVE area, and the mark.
const XSAVE_MARK: (usize, u32) = (464, 0x4650_5853);

/// The offset of the bits that say which components are not in their initial state.
const IN_USE: usize = 512;

/// The offset and size of each component.
static LAYOUT: LazyLock<[(usize, usize); 8]> = LazyLock::new(|| {
    std::array::from_fn(|number| {
        let leaf = std::arch::x86_64::__cpuid_count(0xd, number as u32);
        let extended = (leaf.ebx as usize, leaf.eax as usize);
        if number == Component::Xmm as usize { (160, 256) } else { extended }
    })
});

/// Asks the CPU for its layout now, so that no child has to.
pub fn prepare() {
    LazyLock::force(&LAYOUT);
}

/// The state to which a signal handler returns.
pub struct Registers<'a>(&'a mut ucontext_t);

impl Registers<'_> {
    /// # Safety
    /// `context` must be the argument of the running signal handler. Only registers that the CPU
    /// has may be asked for.
    pub unsafe fn new(context: *mut ucontext_t) -> Self {
        // SAFETY: the caller's contract.
        Self(unsafe { &mut *context })
    }

    pub fn instruction(&self) -> usize {
        self.0.uc_mcontext.gregs[libc::REG_RIP as usize] as usize
    }

    pub fn stack(&self) -> usize {
        self.0.uc_mcontext.gregs[libc::REG_RSP as usize] as usize
    }

    /// The byte that holds `bit` of a register of [`GENERAL`].
    pub fn general(&mut self, register: usize, bit: usize) -> &mut u8 {
        let value = &mut self.0.uc_mcontext.gregs[GENERAL[register].1 as usize];
        &mut bytemuck::bytes_of_mut(value)[bit / 8]
    }

    /// The byte that holds `bit` of a vector register.
    pub fn vector(&mut self, register: usize, bit: usize) -> &mut u8 {
        let (component, offset) = match (register, bit / 8) {
            (16.., byte) => (Component::Zmm16To31, (register - 16) * 64 + byte),
            (_, byte @ ..16) => (Component::Xmm, register * 16 + byte),
            (_, byte @ ..32) => (Component::YmmUpper, register * 16 + byte - 16),
            (_, byte) => (Component::ZmmUpper, register * 32 + byte - 32),
        };
        &mut self.component(component)[offset]
    }

    /// The byte that holds `bit` of a mask register.
    pub fn mask(&mut self, register: usize, bit: usize) -> &mut u8 {
        &mut self.component(Component::Masks)[register * 8 + bit / 8]
    }

    /// A component in its initial state is neither saved nor restored. This writes out its zeros and
    /// marks it as in use, so that a change takes effect.
    fn component(&mut self, component: Component) -> &mut [u8] {
        let area = self.0.uc_mcontext.fpregs.cast::<u8>();
        let ((offset, size), flag) = (LAYOUT[component as usize], 1 << component as u8);
        // SAFETY: the area has room for every component that the CPU has, and a header if it is
        // marked. Nothing else refers to it while the handler runs.
        unsafe {
            let bytes = std::slice::from_raw_parts_mut(area.add(offset), size);
            let has_header = area.add(XSAVE_MARK.0).cast::<u32>().read() == XSAVE_MARK.1;
            if has_header && *area.add(IN_USE) & flag == 0 {
                bytes.fill(0);
                *area.add(IN_USE) |= flag;
            }
            bytes
        }
    }
}
