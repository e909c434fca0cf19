"""Rules in one dimension, and the panels that follow a function's jumps, peaks and waves."""
