/* Runs on the host. */
#include <stdio.h>

int main(void)
{
	puts("static const unsigned short squares[] = {");
	for (int n = 0; n < 16; n++)
		printf("\t%d,\n", n * n);
	puts("};");
	return 0;
}
