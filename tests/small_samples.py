"""For tests of solvers on samples that are too small for their data error to be trusted."""


def other_warnings(result):
    """The warnings, less those about the data error."""
    return [warning for warning in result.warnings if "the data error" not in warning]
