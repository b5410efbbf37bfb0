"""What an action does: its packets, its power and its chance of failing, at every gain."""
