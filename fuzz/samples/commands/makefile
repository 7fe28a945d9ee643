export A := $(B) ${CONFIG_C}
obj-$(CONFIG_$(D)) += e.o
ifdef CONFIG_F
