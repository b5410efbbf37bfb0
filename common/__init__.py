"""What every other folder uses: errors, checks, size limits, files and locks."""
