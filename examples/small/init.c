/* The whole user space of examples/boot: loads the two modules in order, and a third if there is one. */
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

static long load(const char *path)
{
	return syscall(SYS_finit_module, open(path, O_RDONLY), "", 0);
}

int main(void)
{
	return load("/crc16.ko") || load("/shadow_hello.ko") || load("/outside.ko");
}
