"""From the case stores to the tables of a results folder."""
