"""The training loop, its learning curve, and the folder that stores them."""
