#include <linux/pebble.h>
#include "table.h"

static void show_square(void)
{
	print("squares: 12 gives ");
	print_number(squares[12]);
	print("\n");
}
initcall(show_square);
