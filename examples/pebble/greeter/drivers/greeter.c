#include <linux/pebble.h>

static void greet(void)
{
	print("greeter: hello from a shadow tree\n");
}
initcall(greet);
