"""Maps from a few numbers θ to a low-rank change of the weights. One kind to a file."""
