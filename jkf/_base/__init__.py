"""What every layer needs: records, users' arrays, option checks, warnings and progress."""
