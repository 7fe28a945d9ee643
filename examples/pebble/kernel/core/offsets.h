/* Compiled only to assembler text, from which each architecture makes its asm-offsets.h. */
#include <linux/pebble.h>

#define OFFSET(name, field) asm("\n.ascii \"offset " #name " %0\"" : : "i"(__builtin_offsetof(struct task, field)))

void offsets(void)
{
	OFFSET(TASK_RUN, run);
	OFFSET(TASK_STACK, stack);
}
