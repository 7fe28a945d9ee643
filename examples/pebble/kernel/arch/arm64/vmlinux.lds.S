#include <linux/layout.h>
