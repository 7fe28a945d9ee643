/* The whole user space of examples/boot: loads the two modules, in order. */
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

static long load(const char *path)
{
	return syscall(SYS_finit_module, open(path, O_RDONLY), "", 0);
}

int main(void)
{
	return load("/crc16.ko") || load("/shadow_hello.ko");
}
