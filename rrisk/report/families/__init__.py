"""How each built-in family is shown: a module with `plots`, `summary_tables` and `explain`, from the result alone."""
