// SPDX-License-Identifier: GPL-2.0
/* An external module, for M=. It loads only with the right symbol versions. */
#include <linux/crc16.h>
#include <linux/module.h>

static int __init outside_init(void)
{
	pr_info("outside: crc %04x\n", crc16(0, "123456789", 9));
	return 0;
}
module_init(outside_init);

MODULE_DESCRIPTION("Greeting from outside the tree");
MODULE_LICENSE("GPL");
