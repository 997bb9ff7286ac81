_target_: rrisk.distributions.copulas.Comonotone
