# The goals, and the search for cycles.

kbh.asked := $(MAKECMDGOALS)
kbh.script := $(if $(wildcard /src/arch/$(ARCH)/vmlinux.lds.S),arch/$(ARCH)/vmlinux.lds.i)
# What is not selected gets a rule too, with its parts, if anything asks for it.
kbh.offer = $(if $(call kbh.once,offer.$1,new),$(call kbh.provide,$1) $(foreach kbh.p,$(kbh.parts.$1),$(call kbh.offer,$(kbh.p))))
kbh.unmade := $(foreach kbh.o,$(kbh.script) $(arch_head) $(kbh.mentioned) $(kbh.extras) $(kbh.early) $(kbh.asked), \
	$(call kbh.offer,$(kbh.o)))

ifeq ($(filter $(kbh.made),vmlinux),)
$(call kbh.need,vmlinux,$(arch_head) $(kbh.objects.vmlinux) $(kbh.script))
vmlinux: $(arch_head) $(kbh.objects.vmlinux) $(kbh.script)
	$(if $(filter %.o %.a,$^),,$(error nothing is selected for vmlinux. Check the configuration, and add a select()))
	$(call kbh.say,LD     ) $(LD) $(call kbh.linker_flags,LD) $(LINKFLAGS) $(addprefix -T ,$(kbh.script)) -o $@ \
		--start-group $(filter %.o %.a,$^) --end-group
endif
ifeq ($(filter $(kbh.made),System.map),)
$(call kbh.need,System.map,vmlinux)
System.map: vmlinux ; $(call kbh.say,NM     ) $(NM) -n $< > $@
endif
kbh.lines = $(if $1,printf '%s\n' $1,true) > $2
modules.order: $(kbh.modules.vmlinux) ; @$(call kbh.lines,$(kbh.modules.vmlinux),$@)

.PHONY: all installable install all_sum_shipped kbh.prepare kbh.setup kbh.folders $(kbh.light)
all: installable
installable: vmlinux System.map modules.order $(kbh.used) $(kbh.extras)
all_sum_shipped clean mrproper oldconfig syncconfig: ; @:
defconfig: ; @cp /src/arch/$(ARCH)/defconfig .config
kernelrelease: ; @echo $(call kbh.quote,$(KERNELRELEASE))
image_name: ; @echo $(KBUILD_IMAGE)

kbh.modules_into = set -e; to=$(call kbh.quote,$1/lib/modules/$(KERNELRELEASE)); mkdir -p "$$to/kernel"; \
	cp modules.order "$$to"; for one in $$(cat modules.order); do install -D -m 644 $$one "$$to/kernel/$$one"; done
modules_install: ; @$(call kbh.modules_into,$(INSTALL_MOD_PATH))
kbh.installed := $(or $(INSTALL_PATH),installed)
install: installable
	@$(call kbh.modules_into,$(kbh.installed))
	@set -e; mkdir -p $(kbh.installed)/boot; cp $(KBUILD_IMAGE) $(kbh.installed)/boot/vmlinuz-$(KERNELRELEASE); \
		cp System.map $(kbh.installed)/boot/System.map-$(KERNELRELEASE)

# A folder stands for what is selected in it; with -r or a slash after it, for what is below it too.
kbh.is_folder = $(if $(filter $(kbh.made) installable install all $(kbh.light),$1),,$(wildcard /src/$1/.))
kbh.below = $(filter $(patsubst ./%,%,$1/)%,$(kbh.used) $(kbh.extras))
$(foreach kbh.g,$(kbh.asked), \
	$(if $(and $(filter-out %/,$(kbh.g)),$(call kbh.is_folder,$(kbh.g))), \
		$(eval .PHONY: $$(kbh.g)) $(eval $$(kbh.g): $$(foreach kbh.o,$$(kbh.used) $$(kbh.extras), \
			$$(if $$(filter $$(kbh.g)/,$$(dir $$(kbh.o))),$$(kbh.o))) ; @:), \
	$(foreach kbh.f,$(patsubst %/,%,$(patsubst %-r,%,$(filter %-r %/,$(kbh.g)))),$(if $(wildcard /src/$(kbh.f)/.), \
		$(eval .PHONY: $$(kbh.g)) $(eval $$(kbh.g): $$(call kbh.below,$$(kbh.f)) ; @:)))))

kbh.identity := ARCH VERSION PATCHLEVEL SUBLEVEL EXTRAVERSION USERVERSION KERNELRELEASE
kbh.do.added = $(KBUILD_QUIET)set -a; . ./.config; \
	$(foreach kbh.v,$(kbh.identity),$(kbh.v)=$(call kbh.quote,$($(kbh.v)));) set +a; $($(kbh.added.$@)_CMD)
$(foreach kbh.a,$(addprefix ADD,0 1 2 3 4 5 6 7 8 9),$(if $($(kbh.a)),$(call kbh.set,kbh.added.$($(kbh.a)),$(kbh.a)) \
	$(eval .PHONY: $$($$(kbh.a))) $(eval $$($$(kbh.a)): $$($$(kbh.a)_DEP) ; $$(kbh.do.added))))

kbh.setup: $(kbh.early) ; @:

# autoconf.h stands where Kbuild has it, so that a compile depends only on the symbols that it names.
kbh.prepared := .config include/linux/autoconf.h include/config/kernel.release .tmp_lists \
	$(if $(wildcard /src/include/linux/version.h)$(filter $(kbh.made),include/linux/version.h),,include/linux/version.h) \
	$(if $(wildcard /src/include/asm-$(ARCH)),include/asm)
ifeq ($(MAKECMDGOALS),kbh.prepare)
kbh.prepare: $(kbh.prepared) ; @:
$(kbh.prepared) include/generated/autoconf.h: | kbh.folders
kbh.folders: ; @mkdir -p include/linux include/generated include/config \
	$(filter-out ./ /%,$(sort $(kbh.folders) $(dir $(kbh.extras) $(foreach kbh.o,$(kbh.made),$(if $(findstring %,$(kbh.o)),,$(kbh.o))))))
.config: ; @touch $@
include/generated/autoconf.h: .config
	@sed -n -e '/=n\?$$/d; s/=y$$/=1/; s/=m$$/_MODULE=1/' -e 's/^\(CONFIG_[A-Za-z0-9_]*\)=/$(kbh.hash)define \1 /p' $< > $@
include/linux/autoconf.h: include/generated/autoconf.h ; @ln -sf ../generated/autoconf.h $@
include/asm: ; @ln -sfn /src/include/asm-$(ARCH) $@
include/config/kernel.release: ; @echo $(call kbh.quote,$(KERNELRELEASE)) > $@
ifneq ($(filter include/linux/version.h,$(kbh.prepared)),)
include/linux/version.h:
	@printf '$(kbh.hash)define %s\n' $(call kbh.quote,UTS_RELEASE "$(KERNELRELEASE)") \
		'KERNEL_VERSION(a, b, c) ((a) * 65536 + (b) * 256 + (c))' \
		'LINUX_VERSION_CODE KERNEL_VERSION($(VERSION), $(PATCHLEVEL), $(SUBLEVEL))' > $@
endif
.tmp_lists: $(kbh.listed:%=.tmp_%_objects_new) $(kbh.listed:%=.tmp_%_modules_new)
	@printf '%s\n' $(foreach kbh.b,$(kbh.listed), \
		'__pp_$(kbh.b)_objects := $(kbh.objects.$(kbh.b))' '__pp_$(kbh.b)_modules := $(kbh.modules.$(kbh.b))') > $@
.tmp_%_objects_new: ; @echo '$(if $(kbh.objects.$*),INPUT($(patsubst %,"%",$(kbh.objects.$*))))' > $@
.tmp_%_modules_new: ; @$(call kbh.lines,$(kbh.modules.$*),$@)
endif

# make would only warn of a cycle, and then build something else. $2 is the trail that leads to $1.
kbh.visit = $(if $(kbh.depth.$1),$(call kbh.blame,$(wordlist $(kbh.depth.$1),$(words $2),$2) $1), \
	$(if $(and $(kbh.needs.$1),$(call kbh.once,visit.$1,new)),$(call kbh.set,kbh.depth.$1,$(words $2 $1)) \
		$(foreach kbh.w,$(kbh.needs.$1),$(call kbh.visit,$(kbh.w),$2 $1)) $(call kbh.set,kbh.depth.$1,)))
# Marks each command that has a step in the cycle $1.
kbh.blame = $(foreach kbh.e,$(join $(addsuffix >,$1),$(call kbh.rest,$1)), \
	$(foreach kbh.c,$(kbh.by.$(kbh.e)),$(call kbh.set,kbh.cycle.$(kbh.c),$1)))
$(foreach kbh.o,$(kbh.needy),$(call kbh.visit,$(kbh.o),))
kbh.check = $(if $(kbh.cycle.$1),$(error it closes a cycle: $(firstword $(kbh.cycle.$1)) $(addprefix -> ,$(call kbh.rest,$(kbh.cycle.$1)))))
