#include <asm/machine.h>

ENTRY(start)
SECTIONS {
	. = LOADER_ADDRESS;
	.all : { *(.head) *(.text*) *(.rodata*) *(.data*) *(.bss*) . = ALIGN(16) + 4096; stack_top = .; }
	/DISCARD/ : { *(.eh_frame) *(.note*) }
}
