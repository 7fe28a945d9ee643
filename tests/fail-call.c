/*
 * Runs a command, and makes one system call of all its processes fail.
 *
 *   fail-call KIND N COMMAND...
 *
 * The Nth call of that kind fails as it would on a machine in trouble. The last line on standard error says how many such
 * calls there were, and which program made the one that failed. The exit code is the command's.
 */
#define _GNU_SOURCE
#include <elf.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __x86_64__
#define ONLY_ON_X86(...) __VA_ARGS__
#else
#define ONLY_ON_X86(...)
#endif

static const struct kind {
	const char *name;
	int error;
	/* The call fails only if its first argument is a file on a disk, since a pipe is never full in that way. */
	int needs_file;
	long calls[12];
} kinds[] = {
	{ "fork", EAGAIN, 0, { SYS_clone, SYS_clone3, ONLY_ON_X86(SYS_fork, SYS_vfork,) -1 } },
	{ "exec", ENOMEM, 0, { SYS_execve, SYS_execveat, -1 } },
	{ "open", ENFILE, 0, { SYS_openat, SYS_openat2, ONLY_ON_X86(SYS_open,) -1 } },
	{ "descriptor", EMFILE, 0, { SYS_pipe2, SYS_socketpair, SYS_eventfd2, SYS_memfd_create, SYS_pidfd_open, SYS_dup, -1 } },
	{ "read", EIO, 1, { SYS_read, SYS_pread64, SYS_getdents64, -1 } },
	{ "write", ENOSPC, 1, { SYS_write, SYS_pwrite64, SYS_writev, SYS_ftruncate, SYS_fsync, SYS_fdatasync, SYS_copy_file_range, -1 } },
	{ "name", ENOSPC, 0, { SYS_mkdirat, SYS_renameat, SYS_renameat2, SYS_linkat, SYS_symlinkat,
			       ONLY_ON_X86(SYS_mkdir, SYS_rename, SYS_link, SYS_symlink,) -1 } },
	{ "memory", ENOMEM, 0, { SYS_mmap, SYS_mremap, -1 } },
};

static int is_of_kind(const struct kind *kind, pid_t pid, const struct __ptrace_syscall_info *call)
{
	const long *number = kind->calls;
	struct stat file;
	char path[64];

	while (*number >= 0 && *number != (long)call->entry.nr)
		number++;
	if (*number < 0 || !kind->needs_file)
		return *number >= 0;
	snprintf(path, sizeof(path), "/proc/%d/fd/%d", pid, (int)call->entry.args[0]);
	return !stat(path, &file) && (S_ISREG(file.st_mode) || S_ISDIR(file.st_mode));
}

/* With no error, this turns the call that is about to begin into a harmless one. Otherwise it sets that call's result. */
static void change_call(pid_t pid, int error)
{
	struct user_regs_struct registers;
	struct iovec all = { &registers, sizeof(registers) };

	ptrace(PTRACE_GETREGSET, pid, NT_PRSTATUS, &all);
#ifdef __x86_64__
	if (error)
		registers.rax = -error;
	else
		registers.orig_rax = SYS_getpid;
#else
	if (error)
		registers.regs[0] = -error;
	else
		ptrace(PTRACE_SETREGSET, pid, NT_ARM_SYSTEM_CALL, &(struct iovec){ &(int){ SYS_getpid }, sizeof(int) });
#endif
	ptrace(PTRACE_SETREGSET, pid, NT_PRSTATUS, &all);
}

static void read_name(pid_t pid, char name[static 32])
{
	char path[64];
	FILE *file;

	snprintf(path, sizeof(path), "/proc/%d/comm", pid);
	file = fopen(path, "r");
	if (file && fgets(name, 32, file))
		name[strcspn(name, "\n")] = 0;
	if (file)
		fclose(file);
}

int main(int count, char **arguments)
{
	const long options = PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK | PTRACE_O_TRACECLONE |
			     PTRACE_O_TRACEEXEC | PTRACE_O_EXITKILL;
	const struct kind *kind = NULL;
	char name[32] = "nothing";
	pid_t command, pid, victim = 0;
	int status, has_begun = 0;
	long seen = 0;

	for (size_t at = 0; count > 3 && at < sizeof(kinds) / sizeof(*kinds); at++)
		if (!strcmp(kinds[at].name, arguments[1]))
			kind = &kinds[at];
	if (!kind)
		return 99;
	command = fork();
	if (!command) {
		raise(SIGSTOP);
		execvp(arguments[3], arguments + 3);
		_exit(99);
	}
	waitpid(command, &status, WUNTRACED);
	if (ptrace(PTRACE_SEIZE, command, 0, options))
		return 99;
	kill(command, SIGCONT);

	while ((pid = waitpid(-1, &status, __WALL)) > 0 && (pid != command || WIFSTOPPED(status))) {
		struct __ptrace_syscall_info call;
		int signal = WSTOPSIG(status), event = status >> 16;

		if (!WIFSTOPPED(status))
			continue;
		has_begun |= event == PTRACE_EVENT_EXEC;
		if (signal != (SIGTRAP | 0x80)) {
			ptrace(PTRACE_SYSCALL, pid, 0, event ? 0 : signal);
			continue;
		}
		ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof(call), &call);
		if (call.op == PTRACE_SYSCALL_INFO_EXIT && pid == victim) {
			change_call(pid, kind->error);
			victim = 0;
		} else if (call.op == PTRACE_SYSCALL_INFO_ENTRY && has_begun && is_of_kind(kind, pid, &call) &&
			   ++seen == atol(arguments[2])) {
			read_name(pid, name);
			change_call(pid, 0);
			victim = pid;
		}
		ptrace(PTRACE_SYSCALL, pid, 0, 0);
	}
	fprintf(stderr, "\n%ld calls, failed in %s\n", seen, name);
	return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}
