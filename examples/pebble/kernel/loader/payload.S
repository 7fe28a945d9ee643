	.section .rodata
	.globl payload_start, payload_end
payload_start:
	.incbin "loader/vmlinux.bin"
payload_end:
