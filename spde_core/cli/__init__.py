"""The `spde-sweep` command, and the glue between the Snakefile and the package."""
