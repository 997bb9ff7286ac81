"""The attained side for a loss with no useful gradient: column generation that needs only its values."""
