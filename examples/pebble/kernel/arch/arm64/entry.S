#include "asm-offsets.h"

	.section .head, "ax"
	.globl entry
entry:
	adr x0, first_task
	ldr x1, [x0, #TASK_STACK]
	mov sp, x1
	ldr x1, [x0, #TASK_RUN]
	blr x1
