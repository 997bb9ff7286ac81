# Your own torch function, from a tensor (n, d) to (n,): payoff=custom payoff.function.path=my_module.my_payoff
_target_: rrisk.functions.payoffs.Custom
function:
  _target_: hydra.utils.get_method
  path: ???
growth: null  # |f(x)| <= C (1 + |x|) ** growth, if you know it
lipschitz: null  # a Lipschitz constant, if you know one
