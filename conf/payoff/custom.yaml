# Your own torch function, from a tensor (n, d) to (n,).
_target_: rrisk.functions.payoffs.Custom
function: ???  # module.function, in the folder given by --config-dir.
growth: null  # |f(x)| <= C (1 + |x|) ** growth, if you know it
lipschitz: null  # a Lipschitz constant, if you know one
curvature: null  # a bound on the size of the Hessian's eigenvalues, or [lowest, highest], if the function is smooth
