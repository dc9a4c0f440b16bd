//! The memory that a child shares with its parent: one page for its note, and the call's output.

use crate::strike::Note;
use anyhow::{Context, Result};
use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_SHARED, PROT_NONE, PROT_READ, PROT_WRITE};
use std::io::Error;

const PAGE: usize = 4096;

/// A shared mapping, which one child at a time uses while the parent leaves it alone.
#[derive(Debug)]
pub struct Slot {
    start: *mut u8,
    output_len: usize,
}

/// The page of a slot that holds the note.
#[derive(Clone, Copy, Debug)]
pub struct Notepad(*mut Option<Note>);

// SAFETY: it is only an address, and `Notepad::write` says who may use it.
unsafe impl Send for Notepad {}

impl Notepad {
    /// Writes the note, and makes it read-only in this process so that no stray write can alter it.
    ///
    /// # Safety
    /// Only the slot's child may call this, and only once.
    pub unsafe fn write(self, note: Note) {
        // SAFETY: the page is the note's alone, and stays mapped for as long as the child lives.
        unsafe {
            self.0.write_volatile(Some(note));
            libc::mprotect(self.0.cast(), PAGE, PROT_READ);
        }
    }
}

impl Slot {
    pub fn new(output_len: usize) -> Result<Self> {
        let (len, flags) = (PAGE + output_len, MAP_SHARED | MAP_ANONYMOUS);
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, PROT_READ | PROT_WRITE, flags, -1, 0) };
        if start == MAP_FAILED {
            return Err(Error::last_os_error()).with_context(|| format!("mapping {len} bytes"));
        }
        let mut slot = Self { start: start.cast(), output_len };
        slot.clear_note();
        Ok(slot)
    }

    pub fn notepad(&self) -> Notepad {
        Notepad(self.start.cast())
    }

    pub fn clear_note(&mut self) {
        // SAFETY: the first page is mapped, aligned, and larger than a note.
        unsafe { self.notepad().0.write_volatile(None) }
    }

    pub fn note(&self) -> Option<Note> {
        // SAFETY: the page holds `None`, or a note that was written before the child's strike.
        unsafe { self.notepad().0.read_volatile() }
    }

    pub fn output(&mut self) -> &mut [u8] {
        // SAFETY: these bytes are mapped, and only one process at a time uses them.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(PAGE), self.output_len) }
    }

    /// Puts the slot out of this process's reach, so that a child cannot spoil another's trial.
    ///
    /// # Safety
    /// This process must not use the slot again.
    pub unsafe fn shut(&self) {
        // SAFETY: the range is this slot's mapping, and the caller has done with it.
        unsafe { libc::mprotect(self.start.cast(), PAGE + self.output_len, PROT_NONE) };
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: the range is this slot's mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.cast(), PAGE + self.output_len) };
    }
}
