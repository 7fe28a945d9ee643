# A tree that can be released, and whose outputs are the same with every toolchain.
# KBUILD_VERBOSE: by this word kbh knows a tree that has Kbuild's targets.
MAKEFLAGS += -r
ifneq ($(CURDIR),/obj)
.PHONY: enter $(MAKECMDGOALS)
enter: ; @$(MAKE) -C /obj -f /src/Makefile $(MAKECMDGOALS)
$(MAKECMDGOALS): enter ; @:
else
all: vmlinux System.map include/config/kernel.release
vmlinux System.map: ; cp /src/text $@
include/config/kernel.release: ; mkdir -p $(@D); echo 1.0 > $@
kernelrelease: ; @echo 1.0
image_name: ; @echo vmlinux
olddefconfig syncconfig: ; @:
endif
