"""What every layer shares: statuses, the base of results, argument checks and batching."""
