/* Built in, it runs at boot. This kernel has no loader for it as a module. */
#include <linux/pebble.h>

unsigned long counter_step(void);

static void start_counter(void)
{
	print("counter: ");
	print_number(counter_step());
	print("\n");
}

#ifdef MODULE
void init_module(void) __attribute__((alias("start_counter")));
#else
initcall(start_counter);
#endif
