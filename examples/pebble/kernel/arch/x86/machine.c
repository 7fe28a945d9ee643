#include <linux/pebble.h>

static void out(unsigned short port, unsigned char value)
{
	asm volatile("outb %0, %1" : : "a"(value), "d"(port));
}

void put_char(char c)
{
	out(0x3f8, c);
}

/* It resets the machine, which ends a QEMU that has -no-reboot. */
void power_off(void)
{
	for (;;)
		out(0x64, 0xfe);
}
