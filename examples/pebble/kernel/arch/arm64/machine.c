/* For QEMU's virt machine. */
#include <linux/pebble.h>

#define UART 0x09000000
#define PSCI_SYSTEM_OFF 0x84000008

void put_char(char c)
{
	*(volatile unsigned int *)UART = c;
}

void power_off(void)
{
	register unsigned long function asm("x0") = PSCI_SYSTEM_OFF;

	asm volatile("hvc 0" : "+r"(function));
}
