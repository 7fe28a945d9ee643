#define MULTIBOOT 0x1badb002

	.section .head, "ax"
	.long MULTIBOOT, 0, -MULTIBOOT
	.globl start
start:
	mov $stack_top, %esp
	call load
