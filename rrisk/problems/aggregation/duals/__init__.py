"""The forms of the dual that `DualTransport` trains."""
