_target_: rrisk.functions.losses.Custom
function: ???  # module.function, in the folder given by --config-dir.
lipschitz: null
