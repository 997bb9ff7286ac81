_target_: rrisk.distributions.copulas.Gumbel
theta: 2.0
