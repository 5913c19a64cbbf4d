"""Readers of PET scans: curves, images, blood and their sidecars."""
