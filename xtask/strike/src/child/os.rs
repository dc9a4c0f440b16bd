//! The system calls with which a child limits and interrupts itself.

use libc::{c_int, c_void, siginfo_t, ucontext_t};
use std::ptr::null_mut;
use std::time::Duration;

pub fn exit(code: i32) -> ! {
    // SAFETY: ending the process without its exit handlers is always sound.
    unsafe { libc::_exit(code) }
}

fn require(status: c_int) {
    if status != 0 {
        exit(super::CRASHED);
    }
}

/// Makes sure that a crash leaves no core dump and no message, and that no child outlives its parent.
pub fn die_quietly() {
    // SAFETY: these change only settings of this process, and nothing in it owns standard error.
    unsafe {
        require(libc::prctl(libc::PR_SET_DUMPABLE, 0_usize));
        require(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as usize));
        libc::close(libc::STDERR_FILENO);
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Clock {
    Wall,
    Cpu,
}

/// Has the process killed after this much more time. It replaces the clock's last limit.
pub fn limit(clock: Clock, time: Duration) {
    let which = match clock {
        Clock::Wall => libc::ITIMER_REAL,
        Clock::Cpu => libc::ITIMER_PROF,
    };
    let timer = libc::itimerval {
        it_interval: libc::timeval { tv_sec: 0, tv_usec: 0 },
        it_value: libc::timeval {
            tv_sec: time.as_secs().cast_signed(),
            tv_usec: time.subsec_micros().into(),
        },
    };
    // SAFETY: `timer` is valid, and the old value is not asked for.
    require(unsafe { libc::syscall(libc::SYS_setitimer, which, &raw const timer, 0_usize) } as _);
}

pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

/// # Safety
/// `handler` must be fit to run at any point where `signal` can arrive.
pub unsafe fn handle(signal: c_int, handler: Handler) {
    // SAFETY: zeros are a valid `sigaction`, and the handler has the type that `SA_SIGINFO` needs.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        require(libc::sigaction(signal, &raw const action, null_mut()));
    }
}

pub fn thread_id() -> libc::pid_t {
    // SAFETY: it has no precondition.
    unsafe { libc::gettid() }
}

/// A timer that signals one thread of this process.
#[derive(Clone, Copy, Debug)]
pub struct Timer(*mut c_void);

// SAFETY: the pointer is only a name for the timer, which belongs to the whole process.
unsafe impl Send for Timer {}

impl Timer {
    pub fn new(signal: c_int, thread: libc::pid_t) -> Self {
        let mut timer = null_mut();
        // SAFETY: zeros are a valid `sigevent`, and `timer` is a place for the result.
        unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            (event.sigev_signo, event.sigev_notify_thread_id) = (signal, thread);
            require(libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer));
        }
        Self(timer)
    }

    pub fn fire_after(&self, delay: Duration) {
        let time = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec {
                tv_sec: delay.as_secs().cast_signed(),
                tv_nsec: delay.subsec_nanos().into(),
            },
        };
        // SAFETY: the timer exists, `time` is valid, and the old value is not asked for.
        require(unsafe { libc::timer_settime(self.0, 0, &raw const time, null_mut()) });
    }
}
