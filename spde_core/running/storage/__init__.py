"""The results folder: its lock, its stores, and those that other code has left in it."""
