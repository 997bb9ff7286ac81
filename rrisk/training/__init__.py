"""What the learned solvers share: the base module, the sampler, networks, callbacks and devices."""
