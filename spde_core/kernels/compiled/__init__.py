"""The compiled twins, and the pseudospectral products, which only exist compiled."""
