"""Reading users' files, and writing and loading run folders."""
