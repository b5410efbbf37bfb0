"""A link on recorded gains: exact scores, the hindsight bound, and policies and fits chosen by them."""
