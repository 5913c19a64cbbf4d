"""What every layer shares: statuses, the base of results, checks, safe arithmetic, batching."""
