"""Reading users' logs, and fitting a channel or arrivals to them."""
