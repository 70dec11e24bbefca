/* What a kernel from ptx.py runs on: one thread after the other, with every access checked. */
#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef unsigned __int128 u128; typedef __int128 s128; typedef float f32; typedef double f64;
typedef union { u64 u64; u32 u32; u16 u16; u8 u8; s64 s64; s32 s32; s16 s16; s8 s8; f64 f64; f32 f32; } R;

enum { OUTSIDE = 1, MISALIGNED, RACE, READ_ONLY };
#define ALIGNED __attribute__((aligned(64)))
/* Local memory starts as NaN, so that a read of what was never written shows. */
#define FRAME(name, bytes) \
    static ALIGNED u8 name##_[bytes]; R name = {(u64)name##_}; const u64 low = name.u64, size = bytes; \
    memset(name##_, 255, bytes)
#define local(at, bytes, writes) in_frame(at, bytes, low, size)
#define generic(at, bytes, writes) \
    ((at) - low < size ? local(at, bytes, writes) : global(at, bytes, writes))
static const u64 low = 0, size = 0; /* For a function without a frame. */

struct { u64 instructions, local, global; } counts;
/* `writers` has the thread that wrote each byte in this launch, from 1. A constant has none. */
static struct Region { u64 start, size; u32 *writers; } regions[4096];
static int known;
static u32 self;
static R _tid_x, _ntid_x, _ctaid_x;
static jmp_buf fault;

static void thread(void **given), tables(void);
static void table(u64 start, u64 size) { regions[known++] = (struct Region){start, size, 0}; }

static u64 in_frame(u64 at, u64 bytes, u64 low, u64 size) {
    if (at < low || at + bytes > low + size) longjmp(fault, OUTSIDE);
    if (at & (bytes - 1)) longjmp(fault, MISALIGNED);
    counts.local += bytes;
    return at;
}

static u64 global(u64 at, u64 bytes, int writes) {
    struct Region *r = regions;
    while (at < r->start || at + bytes > r->start + r->size)
        if (++r == regions + known) longjmp(fault, OUTSIDE);
    if (at & (bytes - 1)) longjmp(fault, MISALIGNED);
    if (writes && !r->writers) longjmp(fault, READ_ONLY);
    for (u64 k = at - r->start; r->writers && k < at - r->start + bytes; k++) {
        if (r->writers[k] && r->writers[k] != self) longjmp(fault, RACE);
        if (writes) r->writers[k] = self;
    }
    counts.global += bytes;
    return at;
}

static u64 added(u64 at, u64 amount) { return (*(u64 *)global(at, 8, 0) += amount) - amount; }

static s128 saturated(double x, long double low, long double high) {
    return isnan(x) ? 0 : x < low ? low : x > high ? high : x;
}

static u32 permuted(u32 a, u32 b, u32 picks) {
    u32 found = 0;
    for (int k = 0; k < 4; k++, picks >>= 4) {
        u8 byte = ((u64)b << 32 | a) >> 8 * (picks & 7);
        found |= (u32)(picks & 8 ? (u8)((s8)byte >> 7) : byte) << 8 * k;
    }
    return found;
}

/* `memory` has the start and the size of each of `count` allocations. */
int launch(u32 blocks, u32 threads, void **given, u64 *memory, int count) {
    for (known = 0; known < count; known++, memory += 2)
        regions[known] = (struct Region){memory[0], memory[1], calloc(memory[1], sizeof(u32))};
    tables();
    int code = setjmp(fault);
    for (self = 1; !code && self <= blocks * threads; self++) {
        _ctaid_x.u64 = (self - 1) / threads, _tid_x.u64 = (self - 1) % threads, _ntid_x.u64 = threads;
        thread(given);
    }
    while (count--) free(regions[count].writers);
    return code;
}
