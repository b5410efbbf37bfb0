"""What a run or a benchmark leaves behind, for pictures and rankings to read."""
