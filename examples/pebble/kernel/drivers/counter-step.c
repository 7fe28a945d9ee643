unsigned long counter_step(void)
{
	static unsigned long count = 41;

	return ++count;
}
