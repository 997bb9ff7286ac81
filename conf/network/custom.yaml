# Your own function(inputs, outputs) -> nn.Module: network=custom network._target_=MODULE.FUNCTION
_target_: ???
_partial_: true
