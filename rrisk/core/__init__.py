"""What every family shares: problems, results, errors, argument checks and the registry."""
