"""The best move of each scenario for a function that is known only by its values, in torch on any device."""
