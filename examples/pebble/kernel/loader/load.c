#include <linux/pebble.h>

extern const char payload_start[], payload_end[];

void load(void)
{
	volatile char *to = (char *)KERNEL_ADDRESS;

	for (const char *text = "loader: starting the kernel\n"; *text; text++)
		put_char(*text);
	for (const char *from = payload_start; from < payload_end; from++)
		*to++ = *from;
	((void (*)(void))KERNEL_ADDRESS)();
}
