# snakemake --profile workflow/profiles/slurm
# Each job's cores, memory and time come from the study. See docs/clusters.md.
executor: slurm
jobs: 100
retries: 2
latency-wait: 60

# The lines that differ by site:
# default-resources:
#   slurm_account: my-project
#   slurm_partition: compute
