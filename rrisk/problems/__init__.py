"""Frozen, validated statements of what is asked."""
