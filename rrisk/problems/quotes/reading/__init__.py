"""Reading option chains as exchanges and vendors write them."""
