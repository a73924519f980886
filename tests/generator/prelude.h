/* What every generated C and C++ program starts with. */
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __clang__
#define OPAQUE __attribute__((noinline))
#else
#define OPAQUE __attribute__((noipa))
#endif

typedef uint64_t u64;
/* Selects the constructor of a class that cannot be copied out of a function. */
struct Seed { u64 seed; };

/* Tells a debugger's hits at one line apart, without trusting any local. */
volatile u64 ticks;
static u64 checksum, state;
static const char *const words[] = {"a", "hello", "two words", "a rather longer piece of text"};

OPAQUE u64 hide(u64 word) { __asm__ volatile("" : "+r"(word)); return word; }
OPAQUE void mix(u64 word) { checksum = (checksum ^ word) * 0x100000001b3 + 1; }
OPAQUE void emit(u64 word) { ticks = ticks + 1; mix(word); }

OPAQUE u64 draw(void)
{
    state += 0x9e3779b97f4a7c15;
    u64 word = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
    return word ^ word >> 27;
}

OPAQUE u64 draw_from(u64 seed) { state = seed; return draw(); }

OPAQUE unsigned __int128 draw_wide(void)
{
    unsigned __int128 high = draw();
    return high << 64 | draw();
}

/* Makes a local live in memory. */
OPAQUE void stir(uint32_t *place) { ticks = ticks + 1; *place = hide(*place) * 5 + 1; }

static void work(void);
static void *start(void *unused) { work(); return unused; }

/* A thread's stack does not move with the environment, so two debuggers see the same garbage. */
int main(void)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, start, NULL) || pthread_join(thread, NULL))
        return 1;
    printf("%lu\n", checksum);
}
