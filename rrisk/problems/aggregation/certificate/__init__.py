"""The dual side: lines that no admissible model passes."""
