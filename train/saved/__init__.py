"""Opening saved policies, other people's Stable-Baselines3 zips among them."""
