	.section .head, "ax"
	.globl start
start:
	adr x0, stack_top
	mov sp, x0
	bl load
