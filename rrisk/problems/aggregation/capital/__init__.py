"""The questions that capital is set on, beyond a bracket: reverse stress, return periods, gross and net."""
