# Snakemake reads this folder by itself, beside any --profile.

# A results folder has its own lock, which a killed run cannot leave behind.
nolock: true
# Finished batches are never a rule's output, so redoing a job loses nothing.
rerun-incomplete: true
keep-going: true
scheduler: greedy
# Each rule only starts a command, so it needs no second Snakemake process around it.
force-use-threads: true
