# As .clangd beside compile_commands.json, this keeps clangd quiet about the options that only GCC has.
CompileFlags:
  Remove: [-ftrivial-auto-var-init=*, -mabi=lp64]
  Add: [-Wno-unknown-warning-option, -Wno-gnu]
Diagnostics:
  Suppress: [drv_unknown_argument, drv_unknown_argument_with_suggestion, drv_unsupported_opt_for_target]
