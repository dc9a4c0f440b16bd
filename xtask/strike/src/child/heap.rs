//! A global allocator that knows which blocks the library holds.
//!
//! A child starts the recording once it is set up, and from then on allocates nothing itself.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

/// A live block, or a free entry if `start` is null.
struct Entry {
    start: AtomicPtr<u8>,
    size: AtomicUsize,
}

const MOST_BLOCKS: usize = 128;

static RECORDING: AtomicBool = AtomicBool::new(false);
static ENTRIES: [Entry; MOST_BLOCKS] =
    [const { Entry { start: AtomicPtr::new(std::ptr::null_mut()), size: AtomicUsize::new(0) } };
        MOST_BLOCKS];

struct Recorder;

#[global_allocator]
static ALLOCATOR: Recorder = Recorder;

// SAFETY: every block comes from `System` and goes back to it. The provided `realloc` and
// `alloc_zeroed` go through these two methods, so their blocks are recorded too.
unsafe impl GlobalAlloc for Recorder {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        let block = unsafe { System.alloc(layout) };
        if RECORDING.load(SeqCst) && !block.is_null() {
            let claim = |entry: &&Entry| {
                entry.start.compare_exchange(std::ptr::null_mut(), block, SeqCst, SeqCst).is_ok()
            };
            let entry = ENTRIES.iter().find(claim);
            entry
                .unwrap_or_else(|| super::os::exit(super::CRASHED))
                .size
                .store(layout.size(), SeqCst);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if RECORDING.load(SeqCst)
            && let Some(entry) = ENTRIES.iter().find(|entry| entry.start.load(SeqCst) == block)
        {
            entry.size.store(0, SeqCst);
            entry.start.store(std::ptr::null_mut(), SeqCst);
        }
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(block, layout) }
    }
}

pub fn start_recording() {
    RECORDING.store(true, SeqCst);
}

/// A byte of a block.
pub struct Byte {
    pub address: *mut u8,
    pub offset: usize,
    /// The size of the block.
    pub size: usize,
}

/// One of the bytes that any thread has allocated since the recording began, and not freed.
pub fn random_byte(rng: &mut impl rand::Rng) -> Option<Byte> {
    let read = |entry: &Entry| (entry.start.load(SeqCst), entry.size.load(SeqCst));
    let blocks = ENTRIES.each_ref().map(read);
    let live = blocks.iter().filter(|(start, _)| !start.is_null());
    let last = live.clone().map(|(_, size)| size).sum::<usize>().checked_sub(1)?;
    let mut offset = rng.random_range(0..=last);
    for &(start, size) in live {
        if offset < size {
            return Some(Byte { address: start.wrapping_add(offset), offset, size });
        }
        offset -= size;
    }
    None
}
