"""The former name of `rrisk.functions.penalties`, until no family imports it."""

from rrisk.functions.penalties import Ball, PowerPenalty, transport_penalty

Penalty = PowerPenalty | Ball
__all__ = ["Ball", "Penalty", "PowerPenalty", "transport_penalty"]
