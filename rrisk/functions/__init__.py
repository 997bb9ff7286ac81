"""Losses, payoffs, costs, penalties and risk measures, a module each."""
