/* All that the parts of this kernel share. */
#include <asm/machine.h>

struct task {
	const char *name;
	unsigned long turns;
	void (*run)(void);
	void *stack;
};

/* Has start_kernel() call a function, in link order. */
#define initcall(function) \
	static void (*const call_##function)(void) __attribute__((used, section(".initcalls"))) = function

void put_char(char c);
void print(const char *text);
void print_number(unsigned long number);
void power_off(void);
