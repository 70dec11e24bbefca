/* Runs an export's self-test on QEMU's MPS2-AN386, and prints through semihosting: the failed
 * steps, the bytes of state and of stack, and then each step's count of instructions. */
#include "controller.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define STACK_TOP 0x20300000
enum { PAINTED = 4096, PAINT = 0x5AC3A53C, A_TICK = 40 }; /* At 25 MHz, and 1 ns an instruction. */

extern char __bss_start__[], __bss_end__[];
int controller_self_test(controller_state *state, controller_real *largest);
int __real_controller_step_with(controller_state *, const controller_real *,
                                const controller_signals *, controller_real *);

static controller_state state;
static uint32_t counts[1000], steps, deepest;

static void semihost(int operation, const void *argument) {
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number) {
    char text[12] = {[10] = ' '}, *first = text + 10;
    do *--first = '0' + number % 10;
    while (number /= 10);
    semihost(4, first);
}

int __wrap_controller_step_with(controller_state *s, const controller_real *y,
                                const controller_signals *signals, controller_real *u) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= PAINTED; k++) top[-k] = PAINT;
    const uint32_t began = SYSTICK[2];
    const int status = __real_controller_step_with(s, y, signals, u);
    counts[steps++] = ((began - SYSTICK[2]) & 0xFFFFFF) * A_TICK;
    for (uint32_t k = 1; k <= PAINTED; k++)
        if (top[-(int)k] != PAINT && 4 * k > deepest) deepest = 4 * k;
    return status;
}

static __attribute__((noinline)) void test(void) {
    controller_real largest;
    print(controller_self_test(&state, &largest));
    print(sizeof state);
    print(deepest);
    for (uint32_t k = 0; k < steps; k++) print(counts[k]);
}

void reset(void) {
    for (volatile char *byte = __bss_start__; byte < __bss_end__; byte++) *byte = 0;
    CPACR |= 0xF << 20; /* The floating-point unit. */
    SYSTICK[1] = 0xFFFFFF, SYSTICK[2] = 0, SYSTICK[0] = 5;
    test();
    semihost(0x18, (void *)0x20026);
}

static void fault(void) { semihost(0x18, 0); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))STACK_TOP, reset, fault, fault};
