"""The attained side: from a learned coupling to an admissible model."""
