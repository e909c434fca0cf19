"""Text to tree: spelling, parsing, simplifying, derivatives and values. It knows no equation."""
