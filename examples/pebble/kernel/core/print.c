#include <linux/pebble.h>

void print(const char *text)
{
	while (*text)
		put_char(*text++);
}

void print_number(unsigned long number)
{
	if (number >= 10)
		print_number(number / 10);
	put_char('0' + number % 10);
}
