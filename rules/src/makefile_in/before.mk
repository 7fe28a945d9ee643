# The start of the global makefile: the defaults, and the functions that note what each command says.
# V= and KBUILD_VERBOSE= are kbh's own, as with Kbuild.
#
# make reads the whole file up to three times, for a goal each: kbh.prepare makes the folders, headers
# and lists that any rule may take for granted, kbh.setup the setup() targets, and then come the user's.

kbh.light := clean mrproper defconfig oldconfig syncconfig kernelrelease image_name modules_install

ifneq ($(CURDIR),$(O))

MAKEFLAGS += -rR --no-print-directory
kbh.goals := $(or $(MAKECMDGOALS),installable)
kbh.again = $(MAKE) -C $(O) -f /src/Makefile
.PHONY: kbh.enter $(MAKECMDGOALS)
kbh.enter:
ifneq ($(filter-out $(kbh.light),$(kbh.goals)),)
	+@$(kbh.again) kbh.prepare
	+@$(if $(kbh.has_setup),$(kbh.again) kbh.setup,:)
endif
	+@$(kbh.again) $(kbh.goals)
$(MAKECMDGOALS): kbh.enter ; @:

else

.DELETE_ON_ERROR:
KBUILD_SHELL := $(firstword $(wildcard /bin/bash) /bin/sh)
SHELL := $(KBUILD_SHELL)
KBUILD_QUIET := @
KBUILD_IMAGE := vmlinux

VERSION := 0
PATCHLEVEL := 0
SUBLEVEL := 0
-include /src/A_version
KERNELRELEASE = $(VERSION).$(PATCHLEVEL).$(SUBLEVEL)$(EXTRAVERSION)$(USERVERSION)$(LOCALVERSION)

CC = $(CROSS_COMPILE)gcc
CPP = $(CC) -E
AS = $(CROSS_COMPILE)as
LD = $(CROSS_COMPILE)ld
AR = $(CROSS_COMPILE)ar
NM = $(CROSS_COMPILE)nm
STRIP = $(CROSS_COMPILE)strip
OBJCOPY = $(CROSS_COMPILE)objcopy
OBJDUMP = $(CROSS_COMPILE)objdump
HOSTCC := gcc
HOSTLD = $(HOSTCC)
HOSTAS := as
HOSTAR := ar
AWK := awk
DEPMOD := depmod
PERL := perl
LEX := flex
YACC := bison -y
GZIP_COMMAND := gzip
MD5SUM := md5sum

kbh.headers = include /src/include $(addprefix /src/,$(KBUILD_INCLUDE_PATHS))
CPPFLAGS = -D__KERNEL__ $(addprefix -I,$(kbh.headers)) -include include/linux/autoconf.h
CFLAGS = $(CPPFLAGS) -Wall -O2 -fno-strict-aliasing -fno-common -fno-pie -fno-stack-protector
AFLAGS = -D__ASSEMBLY__ $(CPPFLAGS)
CFLAGS_MODULE = -DMODULE
AFLAGS_MODULE = -DMODULE
CFLAGS_NOSTDINC = -nostdinc -iwithprefix include
AFLAGS_NOSTDINC = $(CFLAGS_NOSTDINC)
# After the system's, whose own linux/ and asm/ the C library needs.
HOSTCFLAGS = $(addprefix -idirafter ,$(kbh.headers)) -Wall -O2
HOSTAFLAGS = $(addprefix -idirafter ,$(kbh.headers))
ARFLAGS = rcsD
OBJCOPYFLAGS = -O binary

# The lists of the base targets, as the first reading found them.
ifneq ($(MAKECMDGOALS),kbh.prepare)
-include .tmp_lists
endif

kbh.comma := ,
kbh.hash := \#
kbh.quote = '$(subst ','\'',$1)'
kbh.rest = $(wordlist 2,$(words $1),$1)
# The paths of the names $2, for a Makefile.in in the folder $1, which is empty or ends in a slash.
kbh.in = $(foreach kbh.n,$2,$(or $(patsubst /%,%,$(abspath $(if $(filter /%,$(kbh.n)),,/$1)$(kbh.n))),.))
kbh.folder_of = $(patsubst ./,,$(dir $1))

kbh.symbols = $(filter CONFIG_% !CONFIG_%,$1)
kbh.paths = $(call kbh.in,$(kbh.here),$(filter-out CONFIG_% !CONFIG_%,$1))
kbh.is_unmet = $(if $(filter !%,$1),$(filter-out n,$($(1:!%=%))),$(if $(filter y m,$($1)),,unmet))
kbh.is_met = $(if $(strip $(foreach kbh.s,$(call kbh.symbols,$1),$(call kbh.is_unmet,$(kbh.s)))),,met)
kbh.mode = $(if $(filter m,$($(firstword $(call kbh.symbols,$1)))),m,y)

# Appends the words $2 to the variable $1, and expands nothing in them again.
kbh.add = $(eval $$1 := $$($$1) $$2)
kbh.set = $(eval $$1 := $$2)

# Notes that $1 needs each of $2, and which command says so.
kbh.need = $(call kbh.add,kbh.needy,$1) $(call kbh.add,kbh.needs.$1,$2) \
	$(foreach kbh.w,$2,$(call kbh.add,kbh.by.$1>$(kbh.w),$(kbh.this)))

# Each command below is called with its number in kbh.this, and its words in kbh.words.

kbh.base_target = $(call kbh.set,kbh.base,$(strip $(kbh.words))) \
	$(if $(filter $(kbh.base),$(kbh.bases)),,$(call kbh.add,kbh.bases,$(kbh.base)) \
		$(call kbh.set,kbh.root.$(kbh.base),/$(kbh.here)))
kbh.bases := vmlinux
kbh.root.vmlinux := /

# In a link order, a folder is a path between slashes.
kbh.link_subdirs = $(call kbh.add,$(kbh.at_this_point),$(patsubst /./,/,$(patsubst %,/%/,$(call kbh.paths,$(kbh.words))))) \
	$(call kbh.need,$(call kbh.of_base,.),$(call kbh.of_base,$(kbh.words)))
kbh.of_base = $(addsuffix /$(if $(filter vmlinux,$(kbh.base)),,[$(kbh.base)]),$(call kbh.paths,$1))

# The variable $1 says where in the link order an object, kbh.o, goes.
kbh.choose = $(if $(call kbh.is_met,$(kbh.words)), \
	$(call kbh.set,kbh.named.$(kbh.this),$(call kbh.paths,$(kbh.words))) \
	$(call kbh.add,kbh.$(call kbh.mode,$(kbh.words)).$(kbh.base),$(kbh.named.$(kbh.this))) \
	$(if $(filter y,$(call kbh.mode,$(kbh.words))),$(call kbh.set,kbh.base.$(kbh.this),$(kbh.base)) \
		$(foreach kbh.o,$(kbh.named.$(kbh.this)),$(call kbh.add,$($1),$(kbh.o)))))
kbh.at_this_point = kbh.order.$(kbh.base)./$(kbh.here)
kbh.after_its_folder = kbh.guests.$(kbh.base)./$(call kbh.folder_of,$(kbh.o))
kbh.select = $(call kbh.choose,kbh.at_this_point)
kbh.select_elsewhere = $(call kbh.choose,kbh.after_its_folder)

kbh.objlink = $(foreach kbh.o,$(firstword $(call kbh.paths,$(kbh.words))), \
	$(call kbh.set,kbh.is_linked.$(kbh.o),yes) \
	$(if $(call kbh.is_met,$(kbh.words)),$(call kbh.set,kbh.named.$(kbh.this),$(call kbh.rest,$(call kbh.paths,$(kbh.words)))) \
		$(call kbh.add,kbh.parts.$(kbh.o),$(kbh.named.$(kbh.this))) $(call kbh.need,$(kbh.o),$(kbh.named.$(kbh.this)))))

kbh.mark = $(foreach kbh.o,$(call kbh.paths,$2),$(call kbh.set,kbh.$1.$(kbh.o),yes))
kbh.expsyms = $(call kbh.mark,exports,$(kbh.words))
kbh.targetcc = $(call kbh.mark,is_user,$(kbh.words))
kbh.setup = $(call kbh.mark,is_setup,$(kbh.words)) $(call kbh.add,kbh.early,$(call kbh.paths,$(kbh.words)))
kbh.issrcfile = $(call kbh.add,kbh.in_sources,$(call kbh.paths,$(kbh.words)))
# Every input is observed, so there is nothing to leave out.
kbh.nodepend =

kbh.create_objdir = $(if $(call kbh.is_met,$(kbh.words)),$(call kbh.add,kbh.folders,$(kbh.here)))
kbh.installable = $(kbh.create_objdir) \
	$(if $(call kbh.is_met,$(kbh.words)),$(call kbh.add,kbh.extras,$(call kbh.paths,$(kbh.words))))

# Notes the flags $3 of the kind $1 (C, A or LD) for $2, an object or a folder between slashes.
kbh.flags = $(if $(filter STRIP,$(firstword $3)), \
	$(call kbh.add,kbh.strip.$1.$2,$(call kbh.rest,$3)),$(call kbh.add,kbh.extra.$1.$2,$3))
kbh.flags_of_one = $(call kbh.flags,$1,$(call kbh.paths,$(firstword $(kbh.words))),$(call kbh.rest,$(kbh.words)))
kbh.extra_cflags = $(call kbh.flags_of_one,C)
kbh.extra_aflags = $(call kbh.flags_of_one,A)
kbh.extra_ldflags = $(call kbh.flags_of_one,LD)
kbh.extra_cflags_all = $(call kbh.flags,C,/$(kbh.here),$(kbh.words))
kbh.extra_aflags_all = $(call kbh.flags,A,/$(kbh.here),$(kbh.words))
kbh.extra_ldflags_all = $(call kbh.flags,LD,/$(kbh.here),$(kbh.words))

kbh.uses_asm_offsets = $(foreach kbh.o,$(call kbh.paths,$(kbh.words)), \
	$(call kbh.flags,A,$(kbh.o),-Iarch/$(ARCH)) \
	$(call kbh.need,$(kbh.o),arch/$(ARCH)/asm-offsets.h) $(eval $$(kbh.o) $$(kbh.o:.o=.i): arch/$$(ARCH)/asm-offsets.h))

# Gives the target $1 the prerequisites $2, and for its recipe the variable kbh.do.$3.
kbh.rule = $(call kbh.add,kbh.made,$1) $(call kbh.need,$1,$2) $(eval $$1: $$2 ; $$(kbh.do.$3))

kbh.for_host = $(call kbh.mark,is_host,$1) $(call kbh.set,kbh.named.$(kbh.this),$(call kbh.paths,$1))
kbh.hostcc = $(call kbh.for_host,$(kbh.words))
kbh.hostld = $(call kbh.rule,$(call kbh.paths,$(firstword $(kbh.words))),$(call kbh.paths,$(call kbh.rest,$(kbh.words))),host_link)
kbh.hostccld = $(call kbh.for_host,$(call kbh.rest,$(kbh.words))) $(kbh.hostld)

kbh.side_effect = $(call kbh.rule,$(call kbh.paths,$(word 1,$(kbh.words))),$(call kbh.paths,$(word 2,$(kbh.words))),nothing)
kbh.update_if_changed = $(foreach kbh.o,$(call kbh.paths,$(word 1,$(kbh.words))),$(call kbh.rule,$(kbh.o), \
	$(or $(call kbh.paths,$(word 2,$(kbh.words))),$(call kbh.folder_of,$(kbh.o))tmp_$(notdir $(kbh.o))),copy))

# The checksum of the files $1, in which the keywords of RCS count for nothing.
kbh.sum = sed 's/\$$[ABD-Z][^$$]*\$$//g' $1 2> /dev/null | $(MD5SUM) | cut -c -32
