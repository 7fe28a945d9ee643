# As .clangd beside compile_commands.json, this keeps from clangd the options that only GCC has.
CompileFlags:
  Remove: [-fconserve-stack, -fmin-function-alignment=*, -fno-allow-store-data-races, -fno-var-tracking*,
           -ftrivial-auto-var-init=*, -mabi=lp64, -mindirect-branch*, -mpreferred-stack-boundary=*, -mrecord-mcount]
  Add: [-Wno-unknown-warning-option, -Wno-gnu]
