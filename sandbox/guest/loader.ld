/* The loader is one segment. It lies above what resident.rs describes, out of the way of any program that it loads. */
ENTRY(_start)
PHDRS {
    all PT_LOAD FILEHDR PHDRS FLAGS(5);
    stack PT_GNU_STACK FLAGS(6);
}
SECTIONS {
    . = 0x20200000 + SIZEOF_HEADERS;
    .text : { *(.text .text.* .rodata .rodata.*) } :all
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note .note.* .comment) }
}
