"""Blocks, seeds, merging, stopping and threads. The engine knows no finance."""
