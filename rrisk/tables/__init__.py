"""From a saved file to a table, and from a table to scenarios.

`files.read_table` or `table.Frame` gives a `Table` of `cells`, whose numbers and dates follow `spelling`.
`scenarios.read_scenarios` gives it a meaning, from the user's `keys` and the columns' `names`. `correlation`,
`exposures`, `cubes`, `schedules` and `chains` read tables that hold something else than losses.
"""
