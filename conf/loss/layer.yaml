_target_: rrisk.functions.losses.Layer
retention: ???
limit: ???
