/* Flips one bit of a vector register when a timer runs out. For x86-64 Linux. */
#define _GNU_SOURCE
#include <cpuid.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

/* The parts of the XSAVE area that hold vector registers, and where its header marks those in use. */
enum { XMM = 1, YMM_UPPER = 2, ZMM_UPPER = 6, ZMM_16_TO_31 = 7, IN_USE = 512 };

static timer_t timer;
static unsigned offsets[8], sizes[8], part, bit;
static volatile uintptr_t struck;

static void strike(int number, siginfo_t *info, void *context) {
    (void)number, (void)info;
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    unsigned char *area = (unsigned char *)machine->fpregs;
    /* A part in its initial state is not saved, and would not be restored. */
    if (!(area[IN_USE] >> part & 1)) {
        memset(area + offsets[part], 0, sizes[part]);
        area[IN_USE] |= 1 << part;
    }
    area[offsets[part] + bit / 8] ^= 1 << bit % 8;
    struck = (uintptr_t)machine->gregs[REG_RIP];
}

/* Aims at a thread of this process. Returns the number of bits in its vector registers, or 0. */
unsigned prepare(pid_t thread) {
    struct sigaction action = {.sa_sigaction = strike, .sa_flags = SA_SIGINFO | SA_RESTART};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGRTMIN};
    event._sigev_un._tid = thread;
    if (!__builtin_cpu_supports("avx") || sigaction(SIGRTMIN, &action, NULL) ||
        timer_create(CLOCK_MONOTONIC, &event, &timer))
        return 0;
    unsigned total = 0, unused[2];
    for (unsigned each = 0; each < 8; each++) {
        int is_wide = each >= ZMM_UPPER && __builtin_cpu_supports("avx512f");
        if (each == XMM)
            offsets[each] = 160, sizes[each] = 256;
        else if (each == YMM_UPPER || is_wide)
            __cpuid_count(0xd, each, sizes[each], offsets[each], unused[0], unused[1]);
        total += 8 * sizes[each];
    }
    return total;
}

/* Strikes bit `place` of the registers after this many nanoseconds, which must be more than 0. */
void arm(long nanoseconds, unsigned place) {
    for (part = 0, bit = place; bit >= 8 * sizes[part]; part++)
        bit -= 8 * sizes[part];
    struck = 0;
    struct itimerspec once = {.it_value = {nanoseconds / 1000000000, nanoseconds % 1000000000}};
    timer_settime(timer, 0, &once, NULL);
}

/* The address of the instruction that was struck, or 0 if the timer had not run out. */
uintptr_t disarm(void) {
    timer_settime(timer, 0, &(struct itimerspec){0}, NULL);
    return struck;
}
