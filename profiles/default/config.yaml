# Snakemake reads this folder by itself, beside any --profile. Nothing essential is here.

# The jobs are few and simple, and the default scheduler starts a solver for each decision.
scheduler: greedy
