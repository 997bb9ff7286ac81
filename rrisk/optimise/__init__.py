"""The general methods, which know no family: each is written once, and takes what differs as an argument."""
