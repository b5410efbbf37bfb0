"""The link, its channels and traffic, and the environments that simulate it."""
