"""The search for the strengths that minimise a rule's score."""
