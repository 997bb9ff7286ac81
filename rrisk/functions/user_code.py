# FORWARD
from rrisk.core.user_code import depth, describes, imported, is_builtin, overrides  # noqa: F401
