#include <linux/pebble.h>
#include <linux/version.h>

extern void (*const initcalls_start[])(void), (*const initcalls_end[])(void);

static void start_kernel(void);
static char stack[8192] __attribute__((aligned(16)));

/* The entry code finds its fields by the offsets in asm-offsets.h. */
struct task first_task = { .name = "first", .run = start_kernel, .stack = stack + sizeof stack };

static void start_kernel(void)
{
	print("pebble " UTS_RELEASE " on " MACHINE "\n");
	for (void (*const *call)(void) = initcalls_start; call < initcalls_end; call++)
		(*call)();
	print("pebble: done\n");
	power_off();
}
