//! A global allocator for tests. It counts and lists allocations, can refuse large ones, and can end
//! each at an unmapped page.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static COUNT: Cell<usize> = const { Cell::new(0) };
    /// The address and the length of the latest blocks, at their number modulo the capacity. A
    /// block that was freed has length 0.
    static LATEST: [Cell<(usize, usize)>; 64] = const { [const { Cell::new((0, 0)) }; 64] };
    static ZEROED: Cell<bool> = const { Cell::new(false) };
    static GUARDED: Cell<bool> = const { Cell::new(false) };
    /// How many more large blocks are granted.
    static GRANTED: Cell<usize> = const { Cell::new(usize::MAX) };
    /// The bytes that this thread has allocated, less those that it has freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

/// Install it with `#[global_allocator]`.
#[derive(Debug)]
pub struct Watchful;

/// How many times `work` allocates on this thread.
pub fn allocations(work: impl FnOnce()) -> usize {
    let before = COUNT.get();
    work();
    COUNT.get() - before
}

/// No operator has a block of this size unless its caller's sizes ask for one.
const LARGE: usize = 128 << 10;

/// Runs `work` with no large block granted, then with one, and so on until it succeeds. Each run has a
/// new thread, and so no scratch memory. Returns the errors of the runs that failed.
pub fn errors_without_memory<E: Send>(work: impl Fn() -> Result<(), E> + Sync) -> Vec<E> {
    let run = |granted| {
        GRANTED.set(granted);
        abft_ops::single_threaded(&work).err()
    };
    let apart = |granted| std::thread::scope(|it| it.spawn(|| run(granted)).join().unwrap());
    (0..100).map_while(apart).collect()
}

/// The bytes that `work` allocates on this thread and does not free.
pub fn growth(work: impl FnOnce()) -> isize {
    let before = HELD.get();
    abft_ops::single_threaded(work);
    HELD.get() - before
}

/// The address and the length of each block that `work` allocates on this thread and does not free.
/// In a thread's first call of an operator, those are its scratch memory. They start as zeros, so that
/// a search in them finds nothing that an earlier owner left.
pub fn kept_by(work: impl FnOnce()) -> Vec<(usize, usize)> {
    LATEST.with(|slots| slots.iter().for_each(|slot| slot.set((0, 0))));
    ZEROED.set(true);
    assert!(allocations(work) <= 64, "too many allocations to list");
    ZEROED.set(false);
    let blocks = LATEST.with(|slots| slots.each_ref().map(Cell::get));
    blocks.into_iter().filter(|&(_, len)| len > 0).collect()
}

/// Runs `work` on a new thread, every allocation of which ends at an unmapped page: the caller's
/// slices, packed weights and scratch space alike. Reading or writing past one kills the process.
#[cfg(unix)]
pub fn guarded(work: impl FnOnce() + Send) {
    // The arena is reused only once it is empty, so tests take turns with it.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            GUARDED.set(true);
            let probe = std::hint::black_box(vec![0_u8; 3]);
            assert!(
                probe.as_ptr_range().end.addr().is_multiple_of(4096),
                "`Watchful` is not installed"
            );
            abft_ops::single_threaded(work);
        });
        // The end of a scope does not wait for a thread to free its scratch memory, but `join` does.
        // Without it, turns overlap and the arena fills up.
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

// SAFETY: each block comes from `System`, or from pages of the arena that no other live block
// has, and goes back to where it came from.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        if layout.size() >= LARGE && GRANTED.replace(GRANTED.get().saturating_sub(1)) == 0 {
            return std::ptr::null_mut();
        }
        HELD.set(HELD.get() + layout.size().cast_signed());
        #[cfg(unix)]
        if GUARDED.get() {
            return arena::allocate(layout);
        }
        // SAFETY: no caller of an allocator passes a layout of size 0.
        let block = unsafe {
            if ZEROED.get() { System.alloc_zeroed(layout) } else { System.alloc(layout) }
        };
        LATEST
            .with(|slots| slots[COUNT.get() % 64].set((block.expose_provenance(), layout.size())));
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size().cast_signed());
        LATEST.with(|slots| {
            slots
                .iter()
                .filter(|slot| slot.get().0 == block.addr())
                .for_each(|slot| slot.set((0, 0)))
        });
        // SAFETY: the block came from `alloc` with this layout, and nothing uses it any more.
        unsafe {
            #[cfg(unix)]
            if arena::release(block, layout) {
                return;
            }
            System.dealloc(block, layout);
        }
    }
}

/// Address space that is inaccessible, except for the pages of live blocks.
#[cfg(unix)]
mod arena {
    use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};
    use std::alloc::Layout;
    use std::ptr::null_mut;
    use std::sync::{Mutex, OnceLock, PoisonError};

    const SIZE: usize = 1 << 32;
    /// A multiple of the page size of every target.
    const PAGE: usize = 1 << 16;
    static START: OnceLock<usize> = OnceLock::new();
    /// The bytes handed out since the arena was last empty, and the number of live blocks.
    static USED: Mutex<(usize, usize)> = Mutex::new((0, 0));

    pub(super) fn allocate(layout: Layout) -> *mut u8 {
        let start = *START.get_or_init(|| {
            // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
            let map = unsafe {
                libc::mmap(null_mut(), SIZE + PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
            };
            if map == libc::MAP_FAILED {
                std::process::abort();
            }
            map.expose_provenance().next_multiple_of(PAGE)
        });
        let size = layout.pad_to_align().size();
        let pages = size.next_multiple_of(PAGE);
        let mut used = USED.lock().unwrap_or_else(PoisonError::into_inner);
        let offset = if used.1 == 0 { 0 } else { used.0 };
        if offset + pages + PAGE > SIZE {
            return null_mut();
        }
        *used = (offset + pages + PAGE, used.1 + 1);
        let first = std::ptr::with_exposed_provenance_mut::<u8>(start + offset);
        // SAFETY: these pages are inside the arena, and no other block has them.
        let failed = unsafe { libc::mprotect(first.cast(), pages, PROT_READ | PROT_WRITE) } != 0;
        if failed { null_mut() } else { first.wrapping_add(pages - size) }
    }

    /// Unmaps a block if it is the arena's, and returns whether it was.
    ///
    /// # Safety
    /// The block must have this layout, and be unused from now on.
    pub(super) unsafe fn release(block: *mut u8, layout: Layout) -> bool {
        let ours = START.get().is_some_and(|&start| (start..start + SIZE).contains(&block.addr()));
        if ours {
            let (first, pages) =
                (block.map_addr(|at| at / PAGE * PAGE), layout.size().next_multiple_of(PAGE));
            // SAFETY: these pages hold this block alone.
            unsafe {
                libc::mmap(
                    first.cast(),
                    pages,
                    PROT_NONE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED,
                    -1,
                    0,
                )
            };
            USED.lock().unwrap_or_else(PoisonError::into_inner).1 -= 1;
        }
        ours
    }
}
