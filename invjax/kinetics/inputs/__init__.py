"""What a study measures beside the tissue: its frames, and its blood or reference region."""
