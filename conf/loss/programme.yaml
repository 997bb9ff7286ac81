_target_: rrisk.functions.reinsurance.Programme
covers: ???  # Such as [{risk: Building, retention: 10, limit: 40, share: 0.8}, {retention: 25, limit: 25}].
