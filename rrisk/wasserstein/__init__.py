"""What shifts and martingales share: both move scenarios at a Wasserstein penalty."""
