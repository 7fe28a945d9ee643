#include "asm-offsets.h"

	.section .head, "ax"
	.globl entry
entry:
	mov first_task + TASK_STACK, %esp
	call *first_task + TASK_RUN
