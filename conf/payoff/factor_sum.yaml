# A book that is a sum over the factors. Each term is your torch function of one column (n, 1).
_target_: rrisk.functions.books.FactorSum
terms: ???  # module.function for all factors, or a list with one for each, in the folder given by --config-dir.
lipschitz: null  # The largest slope of a term, or a list of them. The dual side is proven only with it.
