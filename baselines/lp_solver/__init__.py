"""The paper's solver: a linear program over gain bins."""
