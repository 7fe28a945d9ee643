/* The kernel's linker script: one piece, zeroes included, so that a plain copy is ready to run. */
#include <asm/machine.h>

ENTRY(entry)
SECTIONS {
	. = KERNEL_ADDRESS;
	.all : {
		*(.head) *(.text*) *(.rodata*) *(.data*) *(.bss*)
		. = ALIGN(8);
		initcalls_start = .;
		*(.initcalls)
		initcalls_end = .;
	}
	/DISCARD/ : { *(.eh_frame) *(.note*) }
}
