_target_: rrisk.distributions.copulas.Independent
