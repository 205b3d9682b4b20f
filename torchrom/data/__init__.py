"""Snapshots, their patches, and the readers of files."""
