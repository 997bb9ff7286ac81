"""One module for each problem family, whose `build` turns a config into the problem."""
