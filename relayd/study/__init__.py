"""Channel models, and the experiments that use them."""
