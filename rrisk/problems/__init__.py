"""One folder for each problem family."""
