_target_: rrisk.distributions.copulas.Clayton
theta: 2.0
