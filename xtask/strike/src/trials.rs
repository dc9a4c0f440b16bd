//! Forks a child for each trial, and keeps every core busy with one.

use crate::child::{self, Exit, Plan};
use crate::slot::Slot;
use crate::strike::Note;
use crate::workloads::{Calls, Scale};
use anyhow::{Context, Result, bail, ensure};
use std::io::Error;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// What a child has left behind.
pub struct Remains<'a> {
    /// `None` if it found nothing to strike.
    pub note: Option<Note>,
    /// `None` if it crashed or hung.
    pub exit: Option<Exit>,
    pub output: &'a [u8],
}

/// The children of one workload. The process must have no other thread and no other child.
pub struct Trials {
    slots: Vec<Slot>,
    /// The child that has each slot.
    running: Vec<Option<libc::pid_t>>,
    scale: Scale,
}

impl Trials {
    pub fn new(scale: Scale, output_len: usize) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let count = (cores / scale.threads()).max(1);
        let slots = (0..count).map(|_| Slot::new(output_len)).collect::<Result<_>>()?;
        Ok(Self { slots, running: vec![None; count], scale })
    }

    /// Runs every plan, and hands each child's remains to `collect`.
    pub fn run(
        &mut self,
        calls: &Calls<'_>,
        plans: impl IntoIterator<Item = Plan>,
        mut collect: impl FnMut(Remains<'_>),
    ) -> Result<()> {
        for plan in plans {
            let free = self.running.iter().position(Option::is_none);
            let free = free.map_or_else(|| self.reap(&mut collect), Ok)?;
            self.fork(free, calls, plan)?;
        }
        while self.running.iter().any(Option::is_some) {
            self.reap(&mut collect)?;
        }
        Ok(())
    }

    fn fork(&mut self, own: usize, calls: &Calls<'_>, plan: Plan) -> Result<()> {
        self.slots[own].clear_note();
        // SAFETY: the process has one thread, so the child inherits no held lock.
        match unsafe { libc::fork() } {
            -1 => Err(Error::last_os_error()).context("forking a trial"),
            // SAFETY: this is the new child. It uses only its own slot, and never returns.
            0 => unsafe {
                let others = self.slots.iter().enumerate().filter(|&(index, _)| index != own);
                others.for_each(|(_, slot)| slot.shut());
                child::run(calls, self.scale, plan, &mut self.slots[own])
            },
            child => {
                self.running[own] = Some(child);
                Ok(())
            }
        }
    }

    /// Waits for a child to end, and returns the slot that it frees.
    fn reap(&mut self, collect: &mut impl FnMut(Remains<'_>)) -> Result<usize> {
        let mut status = 0;
        // SAFETY: `status` is a place for the result.
        let child = unsafe { libc::wait(&raw mut status) };
        ensure!(child > 0, "waiting for a trial: {}", Error::last_os_error());
        let Some(index) = self.running.iter().position(|&each| each == Some(child)) else {
            bail!("process {child} is no trial")
        };
        self.running[index] = None;
        let (status, slot) = (ExitStatus::from_raw(status), &mut self.slots[index]);
        let (note, exit) = (slot.note(), status.code().and_then(Exit::from_code));
        ensure!(note.is_some() || exit.is_some(), "a child ended before its strike, with {status}");
        collect(Remains { note, exit, output: slot.output() });
        Ok(index)
    }
}

impl Drop for Trials {
    /// Leaves no child behind after an error.
    fn drop(&mut self) {
        for &child in self.running.iter().flatten() {
            // SAFETY: the number is that of our own child, which has not been waited for.
            unsafe {
                libc::kill(child, libc::SIGKILL);
                libc::waitpid(child, std::ptr::null_mut(), 0);
            }
        }
    }
}
