//! A tiny tree with Kbuild's shape: a configuration header, a generator, a thin archive and a link.

use crate::harness::Space;

const RULES: &str = r#"
    # KBUILD_VERBOSE: by this word kbh knows a tree that has Kbuild's targets.
    -include .config
    OBJECTS := main.o lib/a.o $(if $(CONFIG_B),lib/b.o)
    MODULES := $(if $(CONFIG_DRIVER),driver.ko)
    HEADER := include/generated/autoconf.h
    ifdef M
    all: ; cd $(M) && cat /obj/vmlinux $(KBUILD_EXTRA_SYMBOLS) > /dev/null && gcc -c -o ext.ko ext.c
    else
    all: vmlinux modules include/config/kernel.release
    endif
    vmlinux: built-in.a ; ld -r -o $@ --whole-archive $< && nm $@ > System.map
    built-in.a: $(OBJECTS) ; ar cDPrST $@ $^
    modules: $(MODULES) ; echo $^ > modules.order
    %.ko: %.o vmlinux ; cp $< $@
    %.o: %.c $(HEADER) table.h
    > @mkdir -p $(@D)
    > $(if $(V),,@)gcc -nostdinc $(KCFLAGS) -I. -I/src/first -I/src/include -include $(HEADER) -c -o $@ $<
    table.h: table.txt ; sed 's/.*/enum { & };/' $< > $@
    $(HEADER): .config ; mkdir -p $(@D); sed -n 's/^\(CONFIG_.*\)=[ym]/\#define \1 1/p' $< > $@
    include/config/kernel.release syncconfig: ; mkdir -p include/config; echo 1.0-tiny > include/config/kernel.release; echo synced
    kernelrelease: ; @cat include/config/kernel.release
    image_name: ; @echo vmlinux
    LIB = $(INSTALL_MOD_PATH)/lib/modules/1.0-tiny
    modules_install: ; mkdir -p $(LIB)/kernel; cp modules.order $(LIB); ln -s /obj $(LIB)/build; for m in $$(cat modules.order); do cp $$m $(LIB)/kernel; done
    headers_install: ; mkdir -p $(INSTALL_HDR_PATH)/include; cp /src/include/a.h $(INSTALL_HDR_PATH)/include
    oldconfig: ; @read answer; echo "CONFIG_B=$$answer" >> .config
    menuconfig: ; @stty size; printf 'choose: '; read answer; echo "CONFIG_B=$$answer" >> .config
"#;

/// Its configuration is in `out/.config`.
pub(crate) fn tiny_kernel() -> Space {
    let space = Space::new(RULES);
    space.write("src/main.c", "#include \"table.h\"\nint main_value = FIRST;\n");
    space.write("src/lib/a.c", "#include <a.h>\n#ifdef CONFIG_A\nint a = A;\n#endif\n");
    space.write("src/lib/b.c", "int b;\n");
    space.write("src/driver.c", "int driver;\n");
    space.write("src/include/a.h", "#define A 1\n");
    space.write("src/table.txt", "FIRST\n");
    space.write("out/.config", "# tiny\nCONFIG_MODULES=y\nCONFIG_DRIVER=m\n");
    space
}

/// The same, with `more` rules at the end of its Makefile.
pub(crate) fn tiny_kernel_with(more: &str) -> Space {
    let space = tiny_kernel();
    space.makefile(&[RULES, more].concat());
    space
}
