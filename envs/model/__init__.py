"""The problem itself: a link, its traffic, and the one definition of a slot."""
