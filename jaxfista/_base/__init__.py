"""What every layer shares: checked input, tolerances, statuses and results."""
