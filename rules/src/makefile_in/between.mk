# Every Makefile.in has been read. This works out what is built and how, and defines the rules.

kbh.once = $(if $(kbh.seen.$1),,$(call kbh.set,kbh.seen.$1,yes)$2)
# The objects that the base target $1 gets from the folder $2 and those that it links, each once.
kbh.walk = $(if $(call kbh.once,$1.$2,new),$(foreach kbh.i,$(kbh.order.$1.$2) $(kbh.guests.$1.$2), \
	$(if $(filter /%,$(kbh.i)),$(call kbh.walk,$1,$(kbh.i)),$(call kbh.once,$1.$(kbh.i),$(kbh.i)))))

# Notes that the object $1 and its parts go into $3, which is built in or a module as $2 says.
kbh.use = $(if $(call kbh.once,$1.$2.$3,new),$(call kbh.add,kbh.used,$1) \
	$(call kbh.add,kbh.modes.$1,$2) $(call kbh.add,kbh.wholes.$1,$3) \
	$(foreach kbh.p,$(kbh.parts.$1),$(call kbh.use,$(kbh.p),$2,$3)))

$(foreach kbh.b,$(kbh.bases), \
	$(call kbh.set,kbh.objects.$(kbh.b),$(strip $(call kbh.walk,$(kbh.b),$(kbh.root.$(kbh.b))))) \
	$(call kbh.set,kbh.modules.$(kbh.b),$(strip $(foreach kbh.o,$(filter-out $(kbh.y.$(kbh.b)),$(kbh.m.$(kbh.b))), \
		$(call kbh.once,module.$(kbh.b).$(kbh.o),$(kbh.o))))) \
	$(foreach kbh.o,$(kbh.y.$(kbh.b)),$(call kbh.use,$(kbh.o),y,$(kbh.o))) \
	$(foreach kbh.o,$(kbh.modules.$(kbh.b)),$(call kbh.use,$(kbh.o),m,$(kbh.o))))
$(foreach kbh.o,$(arch_head),$(call kbh.use,$(kbh.o),y,$(kbh.o)))

$(foreach kbh.o,$(filter-out $(kbh.made),$(sort $(kbh.in_sources))),$(call kbh.rule,$(kbh.o),/src/$(kbh.o),copy))

# The flags of an object, kbh.o, in their order. $1 is C, A, LD or AR.
kbh.folder = $(call kbh.folder_of,$(kbh.o))
kbh.side = $(if $(filter m,$(if $(filter y,$(kbh.modes.$(kbh.o))),,$(kbh.modes.$(kbh.o)))),MODULE,KERNEL)
kbh.stripped = $(filter-out $(kbh.strip.$1./$(kbh.folder)) $(kbh.strip.$1.$(kbh.o)),$2)
kbh.global = $(call kbh.stripped,$(1:AR=LD),$($1FLAGS$2))
kbh.given = $(if $(filter command,$(origin $1FLAGS$2)),,$(EXTRA_$1FLAGS$2))
kbh.declared = $(kbh.extra.$(1:AR=LD)./$(kbh.folder)) $(kbh.extra.$(1:AR=LD).$(kbh.o))
kbh.last = $(EXTRA_$1FLAGS_$(or $(kbh.folder:%/=%),.)) $(EXTRA_$1FLAGS_$(kbh.o))
kbh.tail = $(call kbh.declared,$1) $(call kbh.global,$1,_$(kbh.side)) $(call kbh.given,$1,_$(kbh.side)) $(call kbh.last,$1)
kbh.name = $(subst -,_,$(subst $(kbh.comma),_,$(basename $(notdir $1))))
kbh.whole = $(or $(sort $(kbh.wholes.$(kbh.o))),$(kbh.o))
kbh.names = $(if $(word 2,$(kbh.whole)),,-DKBUILD_OBJECT=$(call kbh.name,$(kbh.whole))) \
	-DKBUILD_BASENAME=$(call kbh.name,$(kbh.o))
kbh.local = -iquote $(or $(kbh.folder:%/=%),.) -iquote $(patsubst %/,%,/src/$(kbh.folder))
kbh.roles = $(if $(kbh.is_setup.$(kbh.o)),-DKBUILD_SETUP) $(if $(kbh.exports.$(kbh.o)),-DEXPORT_SYMTAB)

kbh.host_compiler = $(HOSTCC) $(kbh.local) $(call kbh.stripped,$1,$(HOST$1FLAGS)) $(kbh.names) \
	$(call kbh.declared,$1) $(call kbh.last,$1)
kbh.user_compiler = $(CC) $(kbh.local) $(kbh.names) $(call kbh.declared,$1) $(call kbh.last,$1)
kbh.kernel_compiler = $(CC) $(kbh.local) $(call kbh.global,$1,) $($1FLAGS_NOSTDINC) $(call kbh.given,$1,) \
	$(kbh.names) $(if $(filter C,$1),$(kbh.roles)) $(call kbh.tail,$1)
kbh.compiler = $(call kbh.$(if $(kbh.is_host.$(kbh.o)),host,$(if $(kbh.is_user.$(kbh.o)),user,kernel))_compiler,$1)
kbh.linker_flags = $(strip $(foreach kbh.o,$@,$(call kbh.global,$1,) $(call kbh.given,$1,) $(call kbh.tail,$1)))

kbh.say = $(KBUILD_QUIET)echo '  $1 $@';
kbh.tag = $(if $(kbh.is_host.$(basename $@).o),HOSTCC ,$(if $(filter %.S,$<),AS     ,CC     ))
kbh.stop.o := -c
kbh.stop.s := -S
kbh.stop.i = -E$(if $(filter %.lds.i,$@), -P)
kbh.do.compile = $(call kbh.say,$(kbh.tag)) $(if $(filter $@,$(filter-out $(kbh.used),$(MAKECMDGOALS))),mkdir -p $(@D);) \
	$(strip $(foreach kbh.o,$(basename $@).o,$(call kbh.compiler,$(if $(filter %.S,$<),A,C)))) $(kbh.stop$(suffix $@)) -o $@ $<
kbh.do.archive = $(call kbh.say,AR     ) rm -f $@; $(AR) $(call kbh.linker_flags,AR) $@ $(call kbh.distinct,$@)
kbh.do.link = $(call kbh.say,LD     ) $(LD) $(call kbh.linker_flags,LD) -r -o $@ $(call kbh.distinct,$@)
kbh.distinct = $(filter $(kbh.parts.$1),$^)
kbh.do.host_link = $(call kbh.say,HOSTLD ) $(HOSTLD) -o $@ $(filter %.o %.a,$^) $(strip $(foreach kbh.o,$@, \
	$(call kbh.stripped,LD,$(HOSTLDFLAGS)) $(EXTRA_LDFLAGS) $(call kbh.declared,LD) $(call kbh.last,LD)))
kbh.do.copy = $(call kbh.say,COPY   ) cp $< $@
kbh.do.nothing = @:

# The source of $1, which has no suffix. One that is generated hides one in the source tree.
kbh.source = $(firstword $(filter $(kbh.made),$1.c $1.S) $(wildcard /src/$1.c /src/$1.S))
# Gives $1 a rule unless it has one, or is no object. Returns something if there is no way to make it.
kbh.provide = $(strip $(if $(or $(filter $(kbh.made),$1),$(kbh.has_rule.$1)),, \
	$(if $(kbh.is_linked.$1),$(call kbh.derive,$1,$(kbh.parts.$1),$(if $(and $(filter %.o,$1),$(strip $(kbh.parts.$1))),link,archive)), \
	$(if $(and $(filter %.o %.s %.i,$1),$(call kbh.source,$(basename $1))), \
		$(call kbh.derive,$1,$(call kbh.source,$(basename $1)),compile),none))))
kbh.derive = $(call kbh.set,kbh.has_rule.$1,yes) $(call kbh.add,kbh.folders,$(dir $1)) \
	$(call kbh.need,$1,$2) $(eval $$1: $$2 ; $$(kbh.do.$3))

# Checks the objects that the command $1 names, and gives them their rules.
kbh.finish = $(foreach kbh.o,$(kbh.named.$1), \
	$(if $(kbh.modes.$(kbh.o))$(kbh.is_host.$(kbh.o)),$(if $(call kbh.provide,$(kbh.o)),$(error $(kbh.no_source)))) \
	$(if $(kbh.base.$1),$(if $(kbh.seen.$(kbh.base.$1).$(kbh.o)),,$(error $(call kbh.unreached,$(kbh.base.$1))))) \
	$(if $(and $(word 2,$(sort $(kbh.modes.$(kbh.o)))),$(filter kbh.prepare,$(MAKECMDGOALS)),$(call kbh.once,both.$(kbh.o),new)), \
		$(warning warning: $(kbh.o) is compiled for the kernel, and is linked into a module too)))
kbh.no_source = $(kbh.o) has no source: no tree holds $(basename $(kbh.o)).c or .S, and no command makes it
kbh.unreached = $(kbh.o) is selected for $1, but no link_subdirs() leads to its folder
